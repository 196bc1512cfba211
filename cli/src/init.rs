//! `qprop init`: writes a small working graph to start from.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::invocation::shell_word;

#[derive(clap::Args)]
pub struct Options {
    /// The folder to write to. It is created if need be, and no file in it is overwritten
    dir: PathBuf,
    /// The language of the app
    #[arg(short, long, alias = "lang", default_value = "python", ignore_case = true)]
    language: Language,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Language {
    Python,
    Node,
    Go,
}

/// A file's name and its content, in which `{{…}}` stands for a field of the [`Template`] or for the project's name.
type File = (&'static str, &'static str);

const COMMON: [File; 3] = [
    ("graph.yaml", include_str!("init/graph.yaml")),
    ("README.md", include_str!("init/README.md")),
    (".gitignore", include_str!("init/gitignore")),
];

struct Template {
    /// The file with the update functions.
    app: &'static str,
    /// Starts the app, both in the folder and in the image.
    command: &'static str,
    files: &'static [File],
}

impl Language {
    fn template(self) -> Template {
        match self {
            Self::Python => Template {
                app: "app.py",
                command: "[python3, app.py]",
                files: &[
                    ("app.py", include_str!("init/python/app.py")),
                    ("Dockerfile", include_str!("init/python/Dockerfile")),
                ],
            },
            Self::Node => Template {
                app: "app.mjs",
                command: "[node, app.mjs]",
                files: &[
                    ("app.mjs", include_str!("init/node/app.mjs")),
                    ("Dockerfile", include_str!("init/node/Dockerfile")),
                ],
            },
            Self::Go => Template {
                app: "main.go",
                command: "[./run]",
                files: &[
                    ("main.go", include_str!("init/go/main.go")),
                    ("go.mod", include_str!("init/go/go.mod")),
                    ("run", include_str!("init/go/run")),
                    ("Dockerfile", include_str!("init/go/Dockerfile")),
                ],
            },
        }
    }
}

pub fn run(options: Options) -> Result<()> {
    let written = write(&options.dir, &options.language.template())?;
    let dir = path_word(&options.dir);
    let report = format!(
        "Wrote {} to {dir}. Run the graph:\n\n  cd {dir}\n  qprop up -f . --state .qprop\n\n\
         and in another terminal:\n\n  qprop get total --url http://127.0.0.1:7700\n",
        written.join(", ")
    );
    // The work is done, even if nobody reads about it.
    std::io::stdout().write_all(report.as_bytes()).ok();
    Ok(())
}

/// Returns the names of the files.
fn write(dir: &Path, template: &Template) -> Result<Vec<&'static str>> {
    let files = || template.files.iter().chain(&COMMON);
    let names = || files().map(|(name, _)| *name);
    let present: Vec<_> = names().filter(|name| dir.join(name).symlink_metadata().is_ok()).collect();
    ensure!(
        present.is_empty(),
        "{} already has {}, so nothing is written; choose another folder",
        dir.display(),
        present.join(", ")
    );
    fs::create_dir_all(dir).with_context(|| format!("cannot create the folder {}", dir.display()))?;
    let project = project_name(&dir.canonicalize()?);
    for (name, content) in files() {
        let content = content
            .replace("{{project}}", &project)
            .replace("{{app}}", template.app)
            .replace("{{command}}", template.command);
        let path = dir.join(name);
        let mode = if content.starts_with("#!") { 0o777 } else { 0o666 };
        let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&path);
        file.and_then(|mut file| file.write_all(content.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(names().collect())
}

/// The folder's name, reduced to what may name an image.
fn project_name(dir: &Path) -> String {
    let name = dir.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let words: Vec<_> = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    if words.is_empty() { "app".into() } else { words.join("-") }
}

/// `path` as it is typed in a command, where it must not pass for a flag.
fn path_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    shell_word(&if text.starts_with('-') { format!("./{text}") } else { text.into() })
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;

    #[test]
    fn every_placeholder_is_filled() {
        for language in Language::value_variants() {
            let parent = tempfile::tempdir().unwrap();
            let dir = parent.path().join("new/My Shop!");
            for name in write(&dir, &language.template()).unwrap() {
                assert!(!fs::read_to_string(dir.join(name)).unwrap().contains("{{"), "{name}");
            }
            assert!(fs::read_to_string(dir.join("graph.yaml")).unwrap().contains(r#"image: "my-shop:dev""#));
        }
    }

    #[test]
    fn one_file_in_the_way_means_that_none_is_written() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("README.md"), "mine").unwrap();
        let error = write(dir.path(), &Language::Go.template()).unwrap_err();
        assert!(error.to_string().contains("already has README.md"), "{error}");
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
        assert_eq!(fs::read_to_string(dir.path().join("README.md")).unwrap(), "mine");
    }

    #[test]
    fn an_odd_folder_name_stays_one_word() {
        assert_eq!(path_word(Path::new("it's $HOME")), r"'it'\''s $HOME'");
        assert_eq!(path_word(Path::new("-x")), "./-x");
        assert_eq!(project_name(Path::new("/店")), "app");
    }
}
