fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/storage.proto");
    let files = protox::compile(["storage.proto"], ["../../proto"])?;
    Ok(prost_build::Config::new()
        .bytes([
            ".quorate.storage.ArchivePiece",
            ".quorate.storage.RecordPage",
        ])
        .btree_map(["."])
        .compile_fds(files)?)
}
