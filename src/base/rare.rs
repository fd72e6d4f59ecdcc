//! A list that is nearly always empty, and then takes one word.

use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// It is encoded as a `Vec` is.
#[derive(Debug)]
#[allow(clippy::box_collection, reason = "the box is what makes it one word")]
pub struct Rare<T>(Option<Box<Vec<T>>>);

impl<T: 'static> Rare<T> {
    pub const EMPTY: Rare<T> = Rare(None);
    const NOTHING: &'static Vec<T> = &Vec::new();
}

impl<T> From<Vec<T>> for Rare<T> {
    fn from(items: Vec<T>) -> Rare<T> {
        Rare((!items.is_empty()).then(|| Box::new(items)))
    }
}

impl<T: 'static> Deref for Rare<T> {
    type Target = Vec<T>;
    fn deref(&self) -> &Vec<T> {
        self.0.as_deref().unwrap_or(Rare::NOTHING)
    }
}

impl<T: 'static> DerefMut for Rare<T> {
    fn deref_mut(&mut self) -> &mut Vec<T> {
        self.0.get_or_insert_default()
    }
}

impl<T: Clone + 'static> Clone for Rare<T> {
    fn clone(&self) -> Rare<T> {
        self.to_vec().into()
    }
}

impl<T: PartialEq + 'static> PartialEq for Rare<T> {
    fn eq(&self, other: &Rare<T>) -> bool {
        **self == **other
    }
}

impl<T: Eq + 'static> Eq for Rare<T> {}

impl<T: Serialize + 'static> Serialize for Rare<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (**self).serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Rare<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Rare<T>, D::Error> {
        Vec::deserialize(deserializer).map(Rare::from)
    }
}
