//! Finds manifest files, and reads them in the encodings that editors save.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::yaml::Fault;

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
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            (valid.split(|byte| *byte == b'\n').count(), "is not UTF-8 text; save the file as UTF-8".to_owned())
        })?,
    };
    if text.contains('\0') {
        return Err((0, "is not UTF-8 or UTF-16 text; save it as UTF-8".into()));
    }
    // Files that were joined have a mark at the start of each part.
    Ok(text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Fault> {
    let (pairs, rest) = bytes.as_chunks();
    let text = String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit))).ok().filter(|_| rest.is_empty());
    text.ok_or((0, "is not valid UTF-16 text; save it as UTF-8".into()))
}
