# For steps that compile the library again, with other features or from another place, and run little.
# Optimising each of those builds would take minutes. They share a folder, and so their dependencies.
export CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false CARGO_TARGET_DIR=$PWD/target/unoptimised
