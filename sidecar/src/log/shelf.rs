//! A series of segments, and the frame that is being filled for the last one.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use qprop_protocol::Value;

use super::error::{At, LogError, Result};
use super::format::{Claims, FRAME_HEADER, FrameHeader, SegmentHeader};
use super::keys::Key;
use super::record::Codec;
use super::room::{GrowingFile, free_space, sync_directory};
use super::segment::{Block, Position, Segment};

const FRAME_BYTES: usize = 32 << 10;
const SEGMENT_BYTES: std::ops::RangeInclusive<u64> = 4 << 10..=16 << 20;
/// Space is given back a segment at a time, so a segment is this part of what the log may take.
const SEGMENTS_IN_BUFFER: u64 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Synced, and recovered after a restart.
    Published,
    /// Derived values that did not fit in memory. A restart removes them.
    Spilled,
}

impl Kind {
    pub fn extension(self) -> &'static str {
        match self {
            Self::Published => "log",
            Self::Spilled => "spill",
        }
    }
}

#[derive(Default)]
struct Frame {
    /// Room for the header, then the body.
    bytes: Vec<u8>,
    codec: Codec,
    first: Position,
    values: u32,
}

pub struct Shelf {
    dir: PathBuf,
    kind: Kind,
    segments: VecDeque<Segment>,
    /// The file of the last segment.
    writer: Option<GrowingFile>,
    frame: Frame,
    /// Files of earlier segments that may hold unsynced frames.
    sealed: Vec<Arc<File>>,
    created: bool,
    pub buffer_size: u64,
    /// The room that the disk had for this shelf when a segment was last opened.
    disk_size: u64,
}

impl Shelf {
    pub fn new(dir: &Path, kind: Kind, segments: Vec<Segment>, buffer_size: u64) -> Result<Self> {
        let writer = segments.last().map(|last| GrowingFile::open(last.path.clone())).transpose()?;
        let mut shelf = Self {
            dir: dir.into(),
            kind,
            segments: segments.into(),
            writer,
            frame: Frame::default(),
            sealed: Vec::new(),
            created: false,
            buffer_size,
            disk_size: u64::MAX,
        };
        shelf.measure_disk();
        Ok(shelf)
    }

    /// The index after its last value, written or not.
    pub fn end(&self) -> Option<u64> {
        self.segments.back().map(|last| last.end + u64::from(self.frame.values))
    }

    pub fn has_frame(&self) -> bool {
        self.frame.values > 0
    }

    pub fn frame_is_full(&self) -> bool {
        self.frame.bytes.len() >= FRAME_BYTES
    }

    /// Whether the value at `index` belongs in a new segment.
    pub fn must_roll(&self, index: u64) -> bool {
        let full = |last: &Segment| last.length + self.frame.bytes.len() as u64 >= self.segment_bytes();
        self.end() != Some(index) || self.segments.back().is_some_and(full)
    }

    fn segment_bytes(&self) -> u64 {
        (self.buffer_size.min(self.disk_size) / SEGMENTS_IN_BUFFER).clamp(*SEGMENT_BYTES.start(), *SEGMENT_BYTES.end())
    }

    fn measure_disk(&mut self) {
        if let Some(writer) = &self.writer {
            self.disk_size = free_space(&writer.file).saturating_add(self.segments.iter().map(|s| s.length).sum());
        }
    }

    /// Begins a segment. The frame must have been written.
    pub fn roll(&mut self, first: u64) -> Result<()> {
        let path = self.dir.join(format!("{first:020}.{}", self.kind.extension()));
        let header = SegmentHeader { first, begins: self.end() != Some(first) }.encode();
        let mut writer = GrowingFile::open(self.dir.join("new"))?;
        let length = (header.len() + FRAME_HEADER) as u64;
        writer.check_size_limit(length)?;
        writer.secure(length, 0)?;
        writer.file.write_all_at(&header, 0).at("write", &writer.path)?;
        // With the header of the oldest segment always whole, a log that was wiped cannot pass for a torn one.
        let oldest = self.kind == Kind::Published && self.segments.is_empty();
        if oldest {
            writer.file.sync_data().at("sync", &writer.path)?;
            let absolute = fs::canonicalize(&self.dir).at("find", &self.dir)?;
            // The directories above may be new too. One that we may not read is not of our making.
            absolute.ancestors().skip(1).take(3).for_each(|dir| drop(sync_directory(dir)));
        }
        fs::rename(&writer.path, &path).at("create", &path)?;
        writer.path.clone_from(&path);
        if let (Some(old), Kind::Published) = (self.writer.replace(writer), self.kind) {
            self.sealed.push(old.file);
        }
        self.segments.push_back(Segment::new(path, first));
        self.created = true;
        self.measure_disk();
        Ok(())
    }

    /// Secures room in the last segment for the frame, `more` bytes and a trailer.
    pub fn secure(&mut self, more: u64) -> Result<()> {
        let spare = (self.segment_bytes() / 16).min(256 << 10);
        let (Some(writer), Some(last)) = (&mut self.writer, self.segments.back()) else { return Ok(()) };
        let length = last.length + (self.frame.bytes.len() + FRAME_HEADER) as u64 + more;
        writer.check_size_limit(length)?;
        writer.secure(length, spare)
    }

    pub fn push(&mut self, position: Position, value: &Value) {
        let frame = &mut self.frame;
        if frame.values == 0 {
            frame.bytes.resize(FRAME_HEADER, 0);
            frame.first = position;
        }
        frame.codec.encode(value, &mut frame.bytes);
        frame.values += 1;
    }

    /// Pushes a derived value, and first writes what is due. After an error the shelf has not taken it.
    pub fn spill(&mut self, position: Position, value: &Value) -> Result<()> {
        let roll = self.must_roll(position.index);
        if roll || self.frame_is_full() {
            self.secure(0)?;
            self.write_frame(true, Claims::default())?;
        }
        if roll {
            self.roll(position.index)?;
        }
        self.push(position, value);
        Ok(())
    }

    /// The key goes in the frame of the value that was pushed last.
    pub fn push_key(&mut self, key: &Key) {
        Codec::encode_key(key, &mut self.frame.bytes);
    }

    /// Writes the frame, if it has a value. After an error it is still held.
    pub fn write_frame(&mut self, commits: bool, claims: Claims) -> Result<()> {
        let frame = &mut self.frame;
        let (Some(writer), Some(last), 1..) = (&self.writer, self.segments.back_mut(), frame.values) else {
            return Ok(());
        };
        let header = FrameHeader::new(&frame.bytes[FRAME_HEADER..], frame.values, commits, claims);
        frame.bytes[..FRAME_HEADER].copy_from_slice(&header.encode(last.next_place()));
        writer.file.write_all_at(&frame.bytes, last.length).at("write", &last.path)?;
        last.add_frame(frame.first, &header);
        frame.bytes.clear();
        frame.bytes.shrink_to(2 * FRAME_BYTES);
        (frame.codec, frame.values) = (Codec::default(), 0);
        Ok(())
    }

    pub fn write_trailer(&self, claims: Claims) -> Result<()> {
        let (Some(writer), Some(last)) = (&self.writer, self.segments.back()) else { return Ok(()) };
        let trailer = FrameHeader::new(&[], 0, true, claims).encode(last.next_place());
        writer.check_size_limit(last.length + FRAME_HEADER as u64)?;
        writer.file.write_all_at(&trailer, last.length).at("write", &last.path)
    }

    /// The files that a sync must cover, and whether it must cover their directory.
    pub fn take_unsynced(&mut self) -> (Vec<Arc<File>>, bool) {
        let mut files = std::mem::take(&mut self.sealed);
        files.extend(self.writer.as_ref().map(|writer| writer.file.clone()));
        (files, std::mem::take(&mut self.created))
    }

    /// Forgets the segments that end by `start`, and returns their files for removal. The last segment of published
    /// values stays, for its trailer.
    pub fn take_trimmed(&mut self, start: u64) -> Vec<PathBuf> {
        let all = self.kind == Kind::Spilled && self.end().is_some_and(|end| end <= start);
        if all {
            (self.writer, self.frame) = (None, Frame::default());
        }
        let trimmed = self.segments.partition_point(|segment| segment.end <= start);
        let count = if all { trimmed } else { trimmed.min(self.segments.len().saturating_sub(1)) };
        self.segments.drain(..count).map(|segment| segment.path).collect()
    }

    /// The block that holds `index`, if the shelf has that value.
    pub fn read(&self, index: u64) -> Result<Option<Block>> {
        let frame = &self.frame;
        if (frame.first.index..frame.first.index + u64::from(frame.values)).contains(&index) {
            let mut block = Block::new(frame.first);
            let body = Bytes::copy_from_slice(&frame.bytes[FRAME_HEADER..]);
            block.extend(body).map_err(|flaw| LogError::flawed(&self.dir, 0, flaw))?;
            return Ok(Some(block));
        }
        let segment = self.segments.get(self.segments.partition_point(|segment| segment.end <= index));
        segment.filter(|segment| segment.first <= index).map(|segment| segment.read(index)).transpose()
    }
}
