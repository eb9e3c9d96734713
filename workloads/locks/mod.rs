//! Systems built on locks.

mod bank;
mod lease;

use misrule::Catalogue;

pub fn register(catalogue: &mut Catalogue) {
    catalogue
        .add(
            "lease-lock",
            "A register guarded by leases, which trust clocks",
            lease::LeaseLock::default(),
        )
        .add(
            "bank-locks",
            "Transfers that lock accounts on several nodes",
            bank::BankLocks::default(),
        );
}
