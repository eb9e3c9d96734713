# The statistical claims, which `cargo test` leaves out.
. ci/binary.sh
"$misrule" suite workloads --tag long
