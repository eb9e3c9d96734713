//! The whole misrule command line, for this crate's workloads: try `cargo run -- list`.

mod register;

use register::Register;

fn main() -> std::process::ExitCode {
    let mut catalogue = misrule::Catalogue::new();
    catalogue.add("register", "A durable register", Register::default());
    misrule::cli::main(&catalogue)
}

#[test]
fn survives_faults() {
    let test = misrule::test(Register::default()).name("register");
    test.nemesis("nemeses/faults.toml")
        .seeds(300)
        .assert_holds();
}
