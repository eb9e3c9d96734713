//! Processor time, which a busy machine disturbs far less than it does wall time.

/// Seconds used so far by this process and by the children that it has waited for.
#[cfg(unix)]
pub fn seconds() -> f64 {
    use nix::sys::resource::{UsageWho, getrusage};
    use nix::sys::time::TimeValLike;
    let used = |who| {
        getrusage(who)
            .map_or(0, |usage| (usage.user_time() + usage.system_time()).num_microseconds())
    };
    (used(UsageWho::RUSAGE_SELF) + used(UsageWho::RUSAGE_CHILDREN)) as f64 / 1e6
}

/// Wall time, for want of better.
#[cfg(not(unix))]
pub fn seconds() -> f64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}
