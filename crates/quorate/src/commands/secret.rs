//! `quorate secret`: prints a first admin token or an encryption key.

use crate::output;

pub fn run() -> anyhow::Result<()> {
    output::line(hex::encode(rand::random::<[u8; 32]>()))
}
