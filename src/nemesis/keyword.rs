//! The fixed words of the script language. Letter case does not matter.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::unknown;
use crate::random::Key;

/// What a step is said to write when it makes, moves or removes a file.
pub(crate) const NAMES: &str = "folder";

macro_rules! keywords {
    ($(#[$doc:meta])* $name:ident, $what:literal, { $($variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) enum $name {
            $($variant,)*
        }

        impl $name {
            pub const ALL: &[$name] = &[$($name::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $($name::$variant => $text,)*
                }
            }

            pub fn parse(text: &str) -> Result<$name, String> {
                let mut all = $name::ALL.iter().copied();
                all.find(|word| Key::named(word.name()) == Key::named(text.trim()))
                    .ok_or_else(|| unknown($what, text, [$($text,)*]))
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.name())
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $name::parse(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
            }
        }
    };
}

keywords!(Kind, "fault kind", {
    Crash = "crash",
    Pause = "pause",
    Partition = "partition",
    Drop = "drop",
    Delay = "delay",
    Duplicate = "duplicate",
    Clock = "clock",
    Disk = "disk",
    Lie = "lie",
    Own = "own",
    Stall = "stall",
    Throttle = "throttle",
    Reset = "reset",
    Kill = "kill",
    Stop = "stop",
});

impl Kind {
    /// Whether a fault of a workload's own may not have this name. The newer kinds leave theirs free.
    pub fn is_reserved(name: &str) -> bool {
        Kind::parse(name).is_ok_and(|kind| !kind.acts_on_programs() && kind != Kind::Reset)
    }

    pub fn acts_on_programs(self) -> bool {
        matches!(self, Kind::Kill | Kind::Stop)
    }

    pub fn acts_on_threads(self) -> bool {
        matches!(self, Kind::Stall | Kind::Throttle)
    }

    pub fn acts_on_messages(self) -> bool {
        matches!(self, Kind::Drop | Kind::Delay | Kind::Duplicate | Kind::Lie)
    }
}

keywords!(
    /// The sorts of fault point. `Log` is a record becoming durable; `Write` is its being buffered.
    Step, "step", {
    Send = "send",
    Receive = "receive",
    Log = "log",
    Write = "write",
    Enter = "enter",
    Print = "print",
});

keywords!(Pattern, "shape", {
    Halves = "halves",
    Isolate = "isolate",
    Bridge = "bridge",
    Ring = "ring",
    OneWay = "one-way",
});

keywords!(Strategy, "strategy", {
    Random = "random",
    Constant = "constant",
    PerRecipient = "per-recipient",
    Silent = "silent",
    Late = "late",
    Replay = "replay",
});

keywords!(DiskMode, "disk mode", {
    Slow = "slow",
    Torn = "torn",
    Error = "error",
    Full = "full",
    Corrupt = "corrupt",
});

keywords!(
    /// What a crash does with unsynced records, where the seed is not to choose.
    Unsynced, "value", {
    Lose = "lose",
    Keep = "keep",
    KeepNames = "keep-names",
    Ext4 = "ext4",
});
