//! Embeds the console's files.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=console");
    let mut table = String::from("&[");
    for entry in fs::read_dir(Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("console"))? {
        let entry = entry?;
        write!(
            table,
            "({:?}, include_bytes!({:?})),",
            entry.file_name(),
            entry.path()
        )?;
    }
    Ok(fs::write(
        Path::new(&env::var("OUT_DIR")?).join("console.rs"),
        table + "]",
    )?)
}
