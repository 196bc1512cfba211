//! What a vehicle sends: one UDP datagram that holds a position as gzipped JSON.

use std::io::{Read, Write};

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

use crate::position::Position;

/// Of a beacon, both before and after decompression.
pub const MAX_BYTES: usize = 4096;

pub fn encode(position: &Position) -> Result<Vec<u8>> {
    let json = serde_json::to_vec(position)?;
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(&json)?;
    Ok(encoder.finish()?)
}

pub fn decode(datagram: &[u8]) -> Result<Position> {
    let mut json = Vec::new();
    GzDecoder::new(datagram).take(MAX_BYTES as u64 + 1).read_to_end(&mut json).context("it is not gzip")?;
    ensure!(json.len() <= MAX_BYTES, "it holds over {MAX_BYTES} bytes");
    let position: Position = serde_json::from_slice(&json).context("it is not a position")?;
    position.validate()?;
    Ok(position)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_survives_the_trip() {
        let position = Position::sample(1, 12.5);
        assert_eq!(decode(&encode(&position).unwrap()).unwrap(), position);
    }

    #[test]
    fn a_bad_beacon_is_refused_with_the_cause() {
        let cause = |datagram: &[u8]| decode(datagram).unwrap_err().to_string();
        let huge = Position { route: "x".repeat(1 << 20), ..Position::sample(1, 0.0) };
        assert_eq!(cause(b"hello, this is plain text"), "it is not gzip");
        assert_eq!(cause(&encode(&huge).unwrap()), "it holds over 4096 bytes");
        assert_eq!(cause(&encode(&Position::sample(1, -1.0)).unwrap()), "speed -1 is not zero or more");
    }
}
