//! How many values of a database have each [`Feature`], which decides the version of a snapshot.

use std::collections::BTreeMap;

use crate::table::{Payload, Record};
use crate::types::{Feature, Value};

/// Plain values are not counted.
#[derive(Default)]
pub struct Census(BTreeMap<Feature, usize>);

impl Census {
    pub fn newest(&self) -> Feature {
        let present = self.0.iter().rfind(|&(_, &count)| count > 0);
        present.map_or(Feature::Plain, |(&feature, _)| feature)
    }

    #[inline]
    pub fn change(&mut self, before: Feature, after: Feature) {
        if before != after {
            self.recount(before, after);
        }
    }

    fn recount(&mut self, before: Feature, after: Feature) {
        self.0.entry(before).and_modify(|count| *count -= 1);
        if after != Feature::Plain {
            *self.0.entry(after).or_default() += 1;
        }
    }

    /// Called for each record that leaves the database.
    #[inline]
    pub fn forget(&mut self, record: &Record<Value>) {
        if let Payload::Object(value) = record.payload() {
            self.change(value.feature(), Feature::Plain);
        }
    }
}
