//! Reads a log's directory after a stop of any kind, and tells a torn end from damage.

use std::fs::{self, File};
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::error::{At, LogError, Result};
use super::format::{Claims, FRAME_HEADER, FRAME_MAGIC, Flaw, FrameHeader, Place, SEGMENT_HEADER, SegmentHeader};
use super::keys::{Key, Keys};
use super::record::{Record, records};
use super::room::sync_directory;
use super::segment::{Position, Segment};
use super::shelf::Kind;

const READ_BYTES: usize = 64 << 10;

pub struct Recovered {
    pub segments: Vec<Segment>,
    pub keys: Keys,
    pub start: u64,
    pub end: Position,
    /// Of the last whole frame.
    claims: Claims,
    /// The log ends in a trailer.
    closed: bool,
    /// The oldest segment continues one that is gone.
    continues: bool,
}

/// Changes nothing unless all that was ever synced can be read.
pub fn recover(dir: &Path) -> Result<Recovered> {
    let (files, mut litter) = list(dir)?;
    let mut log = Recovered {
        segments: Vec::new(),
        keys: Keys::load(dir)?,
        start: 0,
        end: Position::default(),
        claims: Claims::default(),
        closed: false,
        continues: false,
    };
    let mut torn = None;
    for (at, (first, path)) in files.iter().enumerate() {
        let Some((offset, flaw)) = log.scan(*first, path)? else { continue };
        let mut damaged = log.segments.is_empty();
        for (later, path) in &files[at..] {
            let offset = if later == first { offset } else { 0 };
            damaged |= synced_claim(path, Place { segment: *later, offset })? > log.end.index;
        }
        if damaged {
            return Err(LogError::flawed(path, offset, flaw));
        }
        torn = Some(path);
        break;
    }
    if let Some(oldest) = log.segments.first()
        && log.continues
        && log.closed
        && log.claims.start < oldest.first
    {
        return Err(LogError::flawed(&oldest.path, 0, Flaw::Bad("the segment before it is missing")));
    }
    log.keys.verify()?;
    log.start = log.start.max(log.claims.start).min(log.end.index);

    litter.extend(files[log.segments.len()..].iter().rev().map(|(_, path)| path.clone()));
    for path in &litter {
        fs::remove_file(path).at("remove", path)?;
    }
    if let (Some(path), Some(last)) = (torn, log.segments.last()) {
        tracing::warn!("dropped a torn last record, as a crash leaves one, from the end of {}", path.display());
        let length = last.length + if log.closed { FRAME_HEADER as u64 } else { 0 };
        File::options().write(true).open(&last.path).and_then(|file| file.set_len(length)).at("cut", &last.path)?;
    }
    for segment in log.segments.iter().filter(|segment| segment.end >= log.claims.synced) {
        File::open(&segment.path).and_then(|file| file.sync_data()).at("sync", &segment.path)?;
    }
    if !files.is_empty() {
        sync_directory(dir)?;
    }
    Ok(log)
}

/// The segments of published values by their first index, and the files that no restart needs.
#[allow(clippy::type_complexity)]
fn list(dir: &Path) -> Result<(Vec<(u64, PathBuf)>, Vec<PathBuf>)> {
    let (mut segments, mut litter) = (Vec::new(), Vec::new());
    for entry in fs::read_dir(dir).at("list", dir)? {
        let path = entry.at("list", dir)?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let (stem, extension) = name.split_once('.').unwrap_or((&name, ""));
        match stem.parse::<u64>() {
            Ok(first) if extension == Kind::Published.extension() => segments.push((first, path)),
            Ok(_) if extension == Kind::Spilled.extension() => litter.push(path),
            _ if name == "new" => litter.push(path),
            _ => {}
        }
    }
    segments.sort();
    Ok((segments, litter))
}

impl Recovered {
    /// Takes the whole publishes of one segment. Returns the first flaw in it, with its offset.
    fn scan(&mut self, first: u64, path: &Path) -> Result<Option<(u64, Flaw)>> {
        let mut file = BufReader::with_capacity(READ_BYTES, File::open(path).at("open", path)?);
        let mut next = |length: usize| {
            let mut bytes = Vec::with_capacity(length.min(READ_BYTES));
            file.by_ref().take(length as u64).read_to_end(&mut bytes).at("read", path)?;
            Ok(bytes)
        };

        let bytes = next(SEGMENT_HEADER)?;
        let unwritten = bytes.len() < SEGMENT_HEADER || bytes.iter().all(|&byte| byte == 0);
        let header = match SegmentHeader::decode(&bytes) {
            Ok(header) if header.first == first && first < 1 << 63 => header,
            Ok(_) => return Err(LogError::flawed(path, 0, Flaw::Bad("its name does not match its header"))),
            Err(flaw @ Flaw::Bad(_)) if unwritten => return Ok(Some((0, flaw))),
            Err(flaw) => return Err(LogError::flawed(path, 0, flaw)),
        };
        if self.segments.is_empty() || (header.begins && first >= self.end.index) {
            self.continues = !header.begins;
            (self.start, self.end.index) = (first, first);
        } else if first != self.end.index {
            return Ok(Some((0, Flaw::Bad("the segment before it is missing or cut short"))));
        }
        self.closed = false;
        self.segments.push(Segment::new(path.into(), first));

        let mut place = Place { segment: first, offset: SEGMENT_HEADER as u64 };
        let mut batch = Batch { frames: Vec::new(), keys: Vec::new(), end: self.end };
        loop {
            let bytes = next(FRAME_HEADER)?;
            if bytes.is_empty() {
                return Ok((!batch.frames.is_empty()).then_some((place.offset, Flaw::Bad("it ends inside a publish"))));
            }
            let taken = match FrameHeader::decode(&bytes, place) {
                Ok(_) if self.closed => Err(Flaw::Bad("a frame follows the trailer")),
                Ok(header) => batch.add(header, next(header.length as usize)?).map(|()| header),
                Err(flaw) => Err(flaw),
            };
            let header = match taken {
                Ok(header) => header,
                Err(flaw) => return Ok(Some((place.offset, flaw))),
            };
            place.offset += FRAME_HEADER as u64 + u64::from(header.length);
            if header.commits {
                let segment = self.segments.last_mut().expect("it was pushed above");
                for (position, header) in batch.frames.drain(..).filter(|(_, header)| header.values > 0) {
                    segment.add_frame(position, &header);
                }
                batch.keys.drain(..).for_each(|key| self.keys.restore(key));
                (self.end, self.claims, self.closed) = (batch.end, header.claims, header.values == 0);
            }
        }
    }
}

/// Frames that count only once a frame commits them.
struct Batch {
    frames: Vec<(Position, FrameHeader)>,
    keys: Vec<Key>,
    end: Position,
}

impl Batch {
    fn add(&mut self, header: FrameHeader, body: Vec<u8>) -> Result<(), Flaw> {
        if body.len() < header.length as usize {
            return Err(Flaw::Bad("it ends inside a frame"));
        }
        header.check(&body)?;
        let first = self.end;
        for record in records(body.into()) {
            match record? {
                Record::Value(value) => self.end = self.end.after(&value),
                Record::Key(key) => self.keys.push(key),
            }
        }
        let trailer = header.length == 0 && header.commits;
        if self.end.index - first.index != u64::from(header.values) || (header.values == 0 && !trailer) {
            return Err(Flaw::Bad("a frame does not hold what its header says"));
        }
        self.frames.push((first, header));
        Ok(())
    }
}

/// The highest index that any intact frame header from `from` on says was synced.
fn synced_claim(path: &Path, mut from: Place) -> Result<u64> {
    let mut file = File::open(path).at("open", path)?;
    let (mut bytes, mut synced) = (Vec::new(), 0);
    loop {
        bytes.clear();
        file.seek(SeekFrom::Start(from.offset)).at("read", path)?;
        file.by_ref().take((READ_BYTES + FRAME_HEADER) as u64).read_to_end(&mut bytes).at("read", path)?;
        if bytes.len() < FRAME_HEADER {
            return Ok(synced);
        }
        for (at, window) in bytes.windows(FRAME_HEADER).enumerate().filter(|(_, w)| w.starts_with(&FRAME_MAGIC)) {
            if let Ok(header) = FrameHeader::decode(window, Place { offset: from.offset + at as u64, ..from }) {
                synced = synced.max(header.claims.synced);
            }
        }
        from.offset += READ_BYTES as u64;
    }
}
