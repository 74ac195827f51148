//! What the command thread and the I/O threads tell each other.

use std::io;

use crate::engine::{ClientId, Peer};
use crate::net::parcel::Parcel;
use crate::net::stream::Stream;
use crate::resp::Reply;

/// From the command thread.
pub enum Order {
    ShakeHands(Stream, Box<Peer>),
    /// Closes the handshakes that are overdue, or more than so many.
    Shed(usize),
    Adopt(ClientId, Stream),
    /// Asks for the next parcel, and gives back the last.
    Read {
        id: ClientId,
        spent: Option<Box<Parcel>>,
        /// The engine holds no part of a request.
        is_at_boundary: bool,
    },
    Write(ClientId, Reply),
    Close(ClientId),
    /// Asks for the stream back.
    Release(ClientId),
    Stop,
}

/// To the command thread.
pub enum Report {
    Shaken(Stream, Box<Peer>),
    Released(Stream),
    About(ClientId, News),
}

pub enum News {
    Input(Box<Parcel>),
    HungUp,
    /// All of the piece, which is given back empty.
    Written(Reply),
    Failed(io::Error),
}
