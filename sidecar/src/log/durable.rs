//! Takes published values and their keys to the disk.

use std::task::{Context, Poll};

use qprop_protocol::Value;

use super::error::{LogError, Result};
use super::format::Claims;
use super::syncer::{Job, Syncer};
use super::{Receipt, SegmentLog};

impl SegmentLog {
    /// The first answer for this key. It may be given once the log is synced up to its present end.
    pub fn recall(&self, key: &str) -> Option<Receipt> {
        self.keys.recall(key)
    }

    /// Call before `Node::publish`. An error refuses that publish, and has changed nothing.
    pub fn reserve(&mut self, values: usize, bytes: usize) -> Result<()> {
        let secured = self.secure(values, bytes);
        if let Err(error) = &secured {
            self.refusals.warn(format_args!("a publish is refused, since {error}"));
        }
        // The room is in this segment, so the publish must not move on to another.
        self.in_batch = secured.is_ok();
        secured
    }

    fn secure(&mut self, values: usize, bytes: usize) -> Result<()> {
        self.keys.reserve()?;
        self.prepare_segment()?;
        // No record adds 64 bytes to its content, and no frame adds a kilobyte to its records.
        let records = (bytes + 64 * values) as u64;
        self.published.secure(records + records / 32 + 2048)
    }

    /// Call after a `Node::publish` that succeeded: its values and key reach the disk together or not at all.
    pub fn commit(&mut self, key: Option<(&str, Receipt)>) {
        if let Some((key, receipt)) = key.filter(|_| self.published.has_frame()) {
            self.published.push_key(&self.keys.remember(key, receipt));
        }
        self.in_batch = false;
    }

    /// Writes and syncs what is due, so poll it after every `Node::advance`. Yields each new end for
    /// `Node::handle_synced`. After an error the log is of no more use.
    pub fn poll_synced(&mut self, cx: &mut Context<'_>) -> Poll<Result<u64>> {
        if let Some(failure) = self.failure.take() {
            return Poll::Ready(Err(failure));
        }
        self.in_batch = false;
        if self.stuck {
            self.evict();
        }
        let before = self.synced;
        loop {
            if !self.syncing {
                self.start_job()?;
            }
            if self.synced > before {
                return Poll::Ready(Ok(self.synced));
            }
            let Some(syncer) = &mut self.syncer else { return Poll::Pending };
            self.synced = std::task::ready!(syncer.poll(cx))?;
            self.syncing = false;
        }
    }

    fn claims(&self) -> Claims {
        let end = self.published.end().unwrap_or(0);
        Claims { start: if self.derived { end } else { self.start.index.min(end) }, synced: self.synced }
    }

    fn write_frame(&mut self, commits: bool) -> Result<()> {
        if self.published.has_frame() {
            let mut claims = self.claims();
            // If the next frame is torn, this one has the latest value.
            claims.start = claims.start.min(self.published.end().unwrap_or(0).saturating_sub(1));
            self.published.write_frame(commits, claims)?;
            (self.recorded, self.unsynced) = (claims, true);
        }
        Ok(())
    }

    /// A publish never spans two segments, so this is where a new one begins.
    fn prepare_segment(&mut self) -> Result<()> {
        if self.published.must_roll(self.end.index) {
            self.write_frame(true)?;
            self.published.roll(self.end.index)?;
        }
        Ok(())
    }

    pub(super) fn write(&mut self, value: &Value) -> Result<()> {
        if !self.in_batch || self.published.end() != Some(self.end.index) {
            self.prepare_segment()?;
            self.published.secure(value.content.size() as u64 + 2048)?;
        }
        // Cut before a value and not after it, so that a key shares the frame of its publish's last value.
        if self.published.frame_is_full() {
            self.write_frame(false)?;
        }
        self.published.push(self.end, value);
        self.in_batch = true;
        Ok(())
    }

    /// Everything that arrives during one sync goes into the next.
    fn start_job(&mut self) -> Result<()> {
        let Some(end) = self.published.end() else { return Ok(()) };
        let claims = self.claims();
        if self.published.has_frame() {
            self.write_frame(true)?;
        } else if claims != self.recorded {
            match self.published.write_trailer(claims) {
                // It is tried again at the next poll, and until then no segment goes.
                Err(LogError::NoSpace { .. }) if !self.unsynced => return Ok(()),
                Err(LogError::NoSpace { .. }) => {}
                Err(error) => return Err(error),
                Ok(()) => self.recorded = claims,
            }
            self.unsynced |= self.derived;
        }
        let remove = self.published.take_trimmed(self.start.index.min(self.recorded.start));
        if !self.unsynced && remove.is_empty() {
            return Ok(());
        }
        let keys = if remove.is_empty() { None } else { self.keys.save()? };
        let (segments, created) = self.published.take_unsynced();
        let syncer = match self.syncer.take() {
            Some(syncer) => syncer,
            None => Syncer::start(&self.dir)?,
        };
        self.syncer.insert(syncer).send(Job { segments, created, end, keys, remove });
        (self.unsynced, self.syncing) = (false, true);
        Ok(())
    }
}
