# The statistical claims, which `cargo test` leaves out.
cargo run --release -- suite workloads --tag long
