//! The data commands, one file to a family, each beginning with its rows of the command table.
//!
//! A handler sees a database, its arguments and a reply writer. It knows nothing of clients,
//! transactions or protocol versions. It checks everything before it changes anything, since an
//! error takes back its reply but not its writes.

mod array;
mod bitmap;
mod bounded;
mod conditional;
mod counter;
mod dump;
mod error;
mod expire;
mod geo;
mod hash;
mod hyperloglog;
mod keyspace;
mod lcs;
mod list;
mod parse;
mod row;
mod scan;
mod set;
mod sort;
mod sorted_set;
mod spec;
mod stream;
mod string;
mod timeout;
mod wait;

pub use dump::RestoreError;
pub use error::{Error, Outcome, ReplyError, Stop, misuse};
pub use expire::Ttl;
pub use parse::{Keyword, Parse, db_index, flush_mode, integer};
pub use row::Handler;
use row::row;
pub use spec::{Begin, Family, FindKeys, KeyPositions, KeySpec, Reach, Row, Spec};
pub use wait::{Receipt, Wait, Wanted};

pub fn families() -> impl Iterator<Item = &'static Family<Handler>> {
    static BASIC: &[&Family<Handler>] = &[
        &string::FAMILY,
        &conditional::FAMILY,
        &counter::FAMILY,
        &bounded::FAMILY,
        &lcs::FAMILY,
        &keyspace::FAMILY,
        &scan::FAMILY,
        &dump::FAMILY,
        &expire::FAMILY,
    ];
    [
        BASIC,
        sort::FAMILIES,
        hash::FAMILIES,
        list::FAMILIES,
        set::FAMILIES,
        sorted_set::FAMILIES,
        stream::FAMILIES,
        bitmap::FAMILIES,
        hyperloglog::FAMILIES,
        geo::FAMILIES,
        array::FAMILIES,
    ]
    .into_iter()
    .flatten()
    .copied()
}
