//! Finds the JSON values in a file, however it was saved.

use qprop_api::encoding::{self, Undecodable, line_breaks};
use serde_json::value::RawValue;

/// One value, as it was typed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event<'a> {
    pub line: usize,
    pub json: &'a str,
}

/// The text of a file, or why it has none.
pub fn decode(bytes: Vec<u8>) -> Result<String, String> {
    if bytes.starts_with(&[0x1f, 0x8b]) {
        return Err("it is compressed with gzip; pipe it through `zcat`".into());
    }
    encoding::decode(bytes).map_err(|error| match error {
        Undecodable::NotUtf8 { line, byte } => {
            format!("line {line} has the byte 0x{byte:02X}, which is not UTF-8; save the file as UTF-8")
        }
        Undecodable::Damaged { bits } => {
            format!("it starts as UTF-{bits} but is cut off or damaged; save the file as UTF-8")
        }
    })
}

/// The values of a text that starts at `line`: one JSON document, one a line, or several as `jq` prints them.
pub fn events(text: &str, mut line: usize) -> Result<Vec<Event<'_>>, String> {
    // Joined files hold byte-order marks, JSON text sequences hold RS, and DOS ends a file with SUB.
    let is_gap = |c: char| c.is_ascii_whitespace() || matches!(c, '\u{feff}' | '\x1e' | '\x1a');
    let (mut events, mut rest) = (Vec::new(), text);
    loop {
        let start = rest.trim_start_matches(is_gap);
        let breaks = line_breaks(&rest.as_bytes()[..rest.len() - start.len()]);
        line += breaks;
        if start.is_empty() {
            return Ok(events);
        }
        // `1 000` and `2024-05-01` are mistakes, and not two events each.
        let adjoins = |last: &Event| last.json.ends_with(['}', ']']) && start.starts_with(['{', '[']);
        if breaks == 0 && events.last().is_some_and(|last| !adjoins(last)) {
            let more: String = start.chars().take_while(|c| !matches!(c, '\r' | '\n')).take(20).collect();
            return Err(format!("line {line} is not JSON: `{more}` follows a whole value; write one value a line"));
        }
        let json = first_value(start).map_err(|error| complaint(start, line, &error))?;
        events.push(Event { line, json });
        line += line_breaks(json.as_bytes());
        rest = &start[json.len()..];
    }
}

/// The elements of each array.
pub fn elements<'a>(arrays: &[Event<'a>]) -> Result<Vec<Event<'a>>, String> {
    let mut events = Vec::new();
    for &Event { mut line, json: array } in arrays {
        let items: Vec<&RawValue> =
            serde_json::from_str(array).map_err(|_| format!("line {line} is not an array, which --each needs"))?;
        let mut counted = 0;
        for json in items.into_iter().map(RawValue::get) {
            let offset = json.as_ptr().addr() - array.as_ptr().addr();
            line += line_breaks(&array.as_bytes()[counted..offset]);
            counted = offset;
            events.push(Event { line, json });
        }
    }
    Ok(events)
}

fn first_value(text: &str) -> serde_json::Result<&str> {
    <&RawValue as serde::Deserialize>::deserialize(&mut serde_json::Deserializer::from_str(text)).map(RawValue::get)
}

fn complaint(text: &str, first_line: usize, error: &serde_json::Error) -> String {
    let cause = error.to_string();
    let cause = cause.rsplit_once(" at line ").map_or(cause.as_str(), |(cause, _)| cause);
    // The parser counts only line feeds, and places a fault just after the character that shows it.
    let lines_before: usize = text.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
    let offset = (lines_before + error.column()).saturating_sub(1).min(text.trim_end().len());
    let line = first_line + line_breaks(&text.as_bytes()[..offset]);
    let begun = if line == first_line { String::new() } else { format!(", in the value begun on line {first_line}") };
    let (before, at) = text.split_at(text.floor_char_boundary(offset));
    format!("line {line} is not JSON: {}{begun}", common_mistake(before, at).unwrap_or(cause))
}

/// What people and other programs write where JSON has no place for it.
fn common_mistake(before: &str, at: &str) -> Option<&'static str> {
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| at.starts_with(prefix));
    Some(match () {
        () if starts(&["NaN", "Infinity"]) => "JSON has no NaN or Infinity; write null or a string",
        () if starts(&["//", "/*", "#"]) => "JSON has no comments",
        () if starts(&["```"]) => "it is a Markdown fence",
        () if starts(&["'", "“", "‘"]) => "a string needs straight double quotes",
        () if starts(&["}", "]"]) && before.trim_end().ends_with(',') => "JSON allows no comma before `}` or `]`",
        () if before.chars().chain(at.chars().take(1)).all(char::is_alphabetic) => "a string needs double quotes",
        () => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(text: &str) -> Vec<(usize, &str)> {
        events(text, 1).unwrap().into_iter().map(|event| (event.line, event.json)).collect()
    }

    #[test]
    fn a_code_page_or_a_damaged_file_is_named() {
        assert!(decode(b"1\n\"caf\xe9\"".into()).unwrap_err().starts_with("line 2 has the byte 0xE9"));
        assert!(decode(b"\xff\xfe1\x002".into()).unwrap_err().contains("UTF-16"));
        assert!(decode(b"\x1f\x8b\x08\x00".into()).unwrap_err().contains("gzip"));
    }

    #[test]
    fn values_are_found_as_typed_between_any_line_ends() {
        let text = "\u{feff}1.10\r\n\r\n 9223372036854775809\r\u{feff}{\n \"a\": 1e400\n}[]\nnull\x1a";
        let values = [(1, "1.10"), (3, "9223372036854775809"), (4, "{\n \"a\": 1e400\n}"), (6, "[]"), (7, "null")];
        assert_eq!(found(text), values);
        assert_eq!(found(" \n"), []);
    }

    #[test]
    fn a_fault_names_its_line() {
        for (text, complaint) in [
            ("1\n1 000", "line 2 is not JSON: `000` follows a whole value"),
            ("2024-05-01", "line 1 is not JSON: `-05-01` follows"),
            ("{},\n{}", "line 1 is not JSON: `,` follows"),
            ("1\r2\rhello", "line 3 is not JSON: a string needs double quotes"),
            ("[1,\n NaN]", "line 2 is not JSON: JSON has no NaN or Infinity"),
            ("// note\n1", "line 1 is not JSON: JSON has no comments"),
            ("{“a”: 1}", "line 1 is not JSON: a string needs straight double quotes"),
            ("{\"a\": 1,\n}", "line 2 is not JSON: JSON allows no comma before"),
            ("1\n{\"a\": 1\n{\"a\": 2}", "line 3 is not JSON: expected `,` or `}`, in the value begun on line 2"),
            ("{\r\"a\": x}", "line 2 is not JSON: expected value"),
            ("1\n[1,\n", "line 2 is not JSON: EOF"),
            ("\"open\n2", "line 1 is not JSON: control character"),
        ] {
            let error = events(text, 1).unwrap_err();
            assert!(error.starts_with(complaint), "{text:?} gave: {error}");
        }
    }

    #[test]
    fn an_array_is_taken_apart_only_on_request() {
        let arrays = events("[1.10,\n [2]]", 1).unwrap();
        assert_eq!(arrays.len(), 1);
        assert_eq!(elements(&arrays).unwrap(), [Event { line: 1, json: "1.10" }, Event { line: 2, json: "[2]" }]);
        assert!(elements(&events("{}", 1).unwrap()).is_err());
    }
}
