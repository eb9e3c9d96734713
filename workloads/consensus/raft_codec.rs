//! raft's protobuf types as messages and disk records.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

#[derive(Clone)]
pub struct Proto<T>(pub T);

impl<T: fmt::Debug> fmt::Debug for Proto<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<T: protobuf::Message> Serialize for Proto<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.write_to_bytes().map_err(ser::Error::custom)?.serialize(serializer)
    }
}

impl<'de, T: protobuf::Message> Deserialize<'de> for Proto<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::parse_from_bytes(&Vec::deserialize(deserializer)?).map(Proto).map_err(de::Error::custom)
    }
}
