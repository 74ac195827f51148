//! PLACEHOLDER

use super::{Family, Handler};

pub static FAMILIES: &[&Family<Handler>] = &[];
