fn main() -> Result<(), Box<dyn std::error::Error>> {
    for file in ["commands", "raft", "peer"] {
        println!("cargo::rerun-if-changed=../../proto/{file}.proto");
    }
    let files = protox::compile(["raft.proto", "peer.proto"], ["../../proto"])?;
    Ok(tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .extern_path(".quorate.queue", "::quorate_state_machine::proto")
        .compile_fds(files)?)
}
