# The statistical claims, which `cargo test` leaves out.
cargo run -- suite workloads --tag long
