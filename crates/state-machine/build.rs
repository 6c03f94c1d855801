fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/commands.proto");
    println!("cargo::rerun-if-changed=../../proto/records.proto");
    let files = protox::compile(["commands.proto", "records.proto"], ["../../proto"])?;
    Ok(prost_build::Config::new()
        .bytes(["."])
        .btree_map(["."])
        .compile_fds(files)?)
}
