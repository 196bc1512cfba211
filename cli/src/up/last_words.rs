//! Picks the line that best says why a process ended: the last one, leaving out stack traces.

/// What runtimes print below the message of a crash, beside indented frames.
const TRAILERS: [&str; 4] = ["Node.js v", "goroutine ", "[signal SIG", "note: run with `RUST_BACKTRACE"];

#[derive(Default)]
pub struct LastWords {
    telling: String,
    before: String,
    /// For a process that prints no telling line at all.
    any: String,
}

impl LastWords {
    pub fn hear(&mut self, line: &str) {
        if line.is_empty() {
            return;
        }
        line.clone_into(&mut self.any);
        if line.starts_with('\t') && line.contains(".go:") && !line.contains(": ") {
            // Go names a frame's function on the line before, with no indentation.
            self.telling.clone_from(&self.before);
        } else if !line.starts_with([' ', '\t', '}']) && !TRAILERS.iter().any(|trailer| line.starts_with(trailer)) {
            std::mem::swap(&mut self.before, &mut self.telling);
            line.clone_into(&mut self.telling);
        }
    }

    pub fn into_line(self) -> String {
        if self.telling.is_empty() { self.any } else { self.telling }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_message_of_a_crash_is_found_in_each_language() {
        for (printed, message) in [
            ("Traceback (most recent call last):\n  File \"app.py\", line 1\nKeyError: 'x'", "KeyError: 'x'"),
            ("app.mjs:1\n^\n\nError: no x\n    at app.mjs:1:7 {\n  code: 1\n}\n\nNode.js v24.0.0", "Error: no x"),
            (
                "panic: no x\n[signal SIGSEGV]\n\ngoroutine 1 [running]:\n\
                 main.f()\n\t/a/main.go:9\nmain.main()\n\t/a/main.go:5",
                "panic: no x",
            ),
            ("# app\n./main.go:4:6: x redeclared\n\t./main.go:3:6: other declaration", "./main.go:4:6: x redeclared"),
            ("panicked at main.rs:2:5:\nno x\nnote: run with `RUST_BACKTRACE=1` environment variable", "no x"),
            ("listening\ncannot go on\n", "cannot go on"),
            ("  only indented", "  only indented"),
        ] {
            let mut words = LastWords::default();
            printed.lines().for_each(|line| words.hear(line));
            assert_eq!(words.into_line(), message);
        }
    }
}
