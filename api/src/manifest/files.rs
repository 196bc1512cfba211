//! Finds manifest files, and reads them in the encodings that editors save.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::yaml::Fault;
use crate::encoding::{self, Undecodable};

const FILE_LIMIT: u64 = 4 << 20;

/// The file itself, or the YAML and JSON files directly in a folder, as for `kubectl apply -f`.
pub fn list(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !fs::metadata(path)?.is_dir() {
        return Ok(vec![path.into()]);
    }
    let mut files = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        // Editors keep their locks and drafts in hidden files.
        let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        let file = entry.path();
        if !is_hidden && ["yaml", "yml", "json"].iter().any(|ending| has_ending(&file, ending)) && file.is_file() {
            files.push(file);
        }
    }
    files.sort();
    Ok(files)
}

pub(super) fn has_ending(file: &Path, ending: &str) -> bool {
    file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case(ending))
}

/// The line of a fault is 0 when it is about the whole file.
pub(super) fn read(file: &Path) -> Result<String, Fault> {
    let mut bytes = Vec::new();
    let read = File::open(file).and_then(|file| file.take(FILE_LIMIT + 1).read_to_end(&mut bytes));
    if read.map_err(|error| (0, format!("cannot be read: {error}")))? as u64 > FILE_LIMIT {
        return Err((0, format!("is larger than {} MiB; split it into several files", FILE_LIMIT >> 20)));
    }
    let text = encoding::decode(bytes).map_err(|error| match error {
        Undecodable::NotUtf8 { line, .. } => (line, "is not UTF-8 text; save the file as UTF-8".into()),
        Undecodable::Damaged { bits } => (0, format!("is not valid UTF-{bits} text; save it as UTF-8")),
    })?;
    if text.contains('\0') {
        return Err((0, "is not text, since it holds a zero byte; save it as UTF-8".into()));
    }
    // Files that were joined have a mark at the start of each part.
    Ok(text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n"))
}
