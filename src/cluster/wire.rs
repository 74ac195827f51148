//! The bytes of the bus, as Redis 7.2 has them. Numbers are big-endian.
//!
//! Whatever a later version may add is skipped: other kinds of message, extensions and flags.

use bytes::BufMut;

use super::message::{Beat, Body, Gossip, Header, Publication, Rumour, Tokens};
use super::node::{Address, Flags, NodeId, plain_name};
use super::slot_set::{self, SlotSet};
use crate::psync::ID_LEN;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
/// Up to the end of the fields that every version has.
const MIN_LEN: usize = 16;
/// Where the sender's id begins.
const SENDER_AT: usize = 40;
const HEADER_LEN: usize = 2256;
const RUMOUR_LEN: usize = 104;
const IP_LEN: usize = 46;
const RESERVED_LEN: usize = 30;

const PAUSED: u8 = 1;
const FORCED: u8 = 1 << 1;
const EXTENDED: u8 = 1 << 2;

// Redis 8 and Valkey give different meanings to the numbers from 4 on.
const HOSTNAME: u16 = 0;
const NICKNAME: u16 = 1;
const FORGOTTEN: u16 = 2;
const SHARD: u16 = 3;

const MODULE_ID: &[u8; 8] = b"keylatch";
const QUESTION: u8 = 0;
const ANSWER: u8 = 1;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it does not begin as a message of the bus does")]
    Signature,
    #[error("its length does not fit what it holds")]
    Length,
    #[error("it is too long")]
    TooLong,
    #[error("it has a node id that is not one")]
    Id,
    #[error("it has an address that is not one")]
    Address,
}

/// The length of the message that begins so, once that can be told.
pub fn length(start: &[u8]) -> Result<Option<usize>, Malformed> {
    if !SIGNATURE.starts_with(&start[..start.len().min(SIGNATURE.len())]) {
        return Err(Malformed::Signature);
    }
    match start
        .get(SIGNATURE.len()..)
        .and_then(|rest| Fields(rest).u32().ok())
    {
        Some(len) if (len as usize) < MIN_LEN => Err(Malformed::Length),
        len => Ok(len.map(|len| len as usize)),
    }
}

/// Where its sender's id is, once that has come.
pub fn sender(start: &[u8]) -> Option<&[u8]> {
    start.get(SENDER_AT..SENDER_AT + ID_LEN)
}

struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn bytes(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed::Length)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.bytes(N)?.try_into().or(Err(Malformed::Length))
    }

    fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_be_bytes)
    }

    fn id(&mut self) -> Result<NodeId, Malformed> {
        NodeId::parse(self.bytes(ID_LEN)?).ok_or(Malformed::Id)
    }

    fn id_or_zeros(&mut self) -> Result<Option<NodeId>, Malformed> {
        let bytes = self.bytes(ID_LEN)?;
        (bytes != [0; ID_LEN])
            .then(|| Fields(bytes).id())
            .transpose()
    }

    fn ip(&mut self) -> Result<String, Malformed> {
        let text = plain_name(before_zero(self.bytes(IP_LEN)?));
        text.filter(|text| text.len() < IP_LEN)
            .ok_or(Malformed::Address)
    }

    fn slots(&mut self) -> Result<SlotSet, Malformed> {
        Ok(SlotSet(Box::new(self.array::<{ slot_set::BYTES }>()?)))
    }
}

fn before_zero(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

/// Reads one whole message. `None` if it is of a kind that means nothing here.
pub fn decode(bytes: &[u8]) -> Result<Option<(Header, Body)>, Malformed> {
    let fields = &mut Fields(bytes);
    fields.bytes(SIGNATURE.len() + size_of::<u32>())?;
    let (version, port, kind, rumours) =
        (fields.u16()?, fields.u16()?, fields.u16()?, fields.u16()?);
    if version != VERSION || kind > 10 {
        return Ok(None);
    }
    let (current_epoch, epoch, offset) = (fields.u64()?, fields.u64()?, fields.u64()?);
    let (sender, slots, primary, ip) = (
        fields.id()?,
        fields.slots()?,
        fields.id_or_zeros()?,
        fields.ip()?,
    );
    let extensions = fields.u16()?;
    fields.bytes(RESERVED_LEN)?;
    let (tls_port, bus_port, flags) = (fields.u16()?, fields.u16()?, fields.u16()?);
    let [state, marks, _, _] = fields.array()?;
    let header = Header {
        sender,
        address: Address {
            ip,
            port,
            tls_port,
            bus_port,
        },
        flags: Flags::from_bits_truncate(flags),
        primary,
        current_epoch,
        epoch,
        offset,
        slots,
        is_down: state != 0,
        is_paused: marks & PAUSED != 0,
        is_forced: marks & FORCED != 0,
        takes_extensions: marks & EXTENDED != 0,
    };
    let body = match kind {
        0..=2 => {
            let extensions = if header.takes_extensions {
                extensions
            } else {
                0
            };
            let beat = [Beat::Ping, Beat::Pong, Beat::Meet][usize::from(kind)];
            Body::Heartbeat(beat, read_gossip(fields, rumours, extensions)?)
        }
        3 => Body::Fail(fields.id()?),
        4 | 10 => {
            let lens = [fields.u32()?, fields.u32()?];
            Body::Publish(Publication {
                is_sharded: kind == 10,
                channel: fields.bytes(lens[0] as usize)?.into(),
                message: fields.bytes(lens[1] as usize)?.into(),
            })
        }
        5 => Body::VoteRequest,
        6 => Body::Vote,
        7 => {
            let epoch = fields.u64()?;
            Body::Update(fields.id()?, epoch, fields.slots()?)
        }
        8 => Body::Handover,
        _ => match read_tokens(fields)? {
            Some(tokens) => Body::Tokens(tokens),
            None => return Ok(None),
        },
    };
    fields
        .0
        .is_empty()
        .then_some(Some((header, body)))
        .ok_or(Malformed::Length)
}

fn read_gossip(fields: &mut Fields, rumours: u16, extensions: u16) -> Result<Gossip, Malformed> {
    let mut gossip = Gossip::default();
    for _ in 0..rumours {
        let (id, pinged_at, ponged_at, ip) =
            (fields.id()?, fields.u32()?, fields.u32()?, fields.ip()?);
        let (port, bus_port, flags, tls_port) =
            (fields.u16()?, fields.u16()?, fields.u16()?, fields.u16()?);
        fields.u16()?;
        gossip.rumours.push(Rumour {
            id,
            address: Address {
                ip,
                port,
                tls_port,
                bus_port,
            },
            flags: Flags::from_bits_truncate(flags),
            pinged_at,
            ponged_at,
        });
    }
    for _ in 0..extensions {
        let (len, kind, _) = (fields.u32()? as usize, fields.u16()?, fields.u16()?);
        let data_len = len.checked_sub(8).filter(|len| len % 8 == 0);
        let data = &mut Fields(fields.bytes(data_len.ok_or(Malformed::Length)?)?);
        // A name that cannot be shown is as good as none.
        let name = |data: &Fields| plain_name(before_zero(data.0)).unwrap_or_default();
        match kind {
            HOSTNAME => gossip.hostname = name(data),
            NICKNAME => gossip.nickname = name(data),
            FORGOTTEN => gossip.forgotten.push((data.id()?, data.u64()?)),
            SHARD => gossip.shard = Some(data.id()?),
            _ => {}
        }
    }
    Ok(gossip)
}

fn read_tokens(fields: &mut Fields) -> Result<Option<Tokens>, Malformed> {
    let (module, len, [kind]) = (fields.array()?, fields.u32()?, fields.array()?);
    if len as usize != fields.0.len() {
        return Err(Malformed::Length);
    } else if module != *MODULE_ID || kind > ANSWER {
        return Ok(None);
    }
    Ok(Some(Tokens {
        serial: fields.u64()?,
        last: fields.u64()? as i64,
        granting: (kind == ANSWER).then(|| fields.slots()).transpose()?,
    }))
}

pub fn encode(header: &Header, body: &Body) -> Vec<u8> {
    let (rumours, extensions) = match body {
        Body::Heartbeat(_, gossip) => (gossip.rumours.len(), extensions_of(gossip)),
        _ => (0, Vec::new()),
    };
    let mut out = Vec::with_capacity(HEADER_LEN + rumours * RUMOUR_LEN + 128);
    out.put_slice(SIGNATURE);
    out.put_u32(0);
    for number in [
        VERSION,
        header.address.port,
        body.kind() as u16,
        rumours as u16,
    ] {
        out.put_u16(number);
    }
    for number in [header.current_epoch, header.epoch, header.offset] {
        out.put_u64(number);
    }
    out.put_slice(header.sender.as_ref());
    out.put_slice(&*header.slots.0);
    put_padded(
        &mut out,
        header.primary.as_ref().map_or(&[], AsRef::as_ref),
        ID_LEN,
    );
    put_padded(&mut out, header.address.ip.as_bytes(), IP_LEN);
    out.put_u16(extensions.len() as u16);
    out.put_bytes(0, RESERVED_LEN);
    for number in [
        header.address.tls_port,
        header.address.bus_port,
        header.flags.bits(),
    ] {
        out.put_u16(number);
    }
    let marks = (u8::from(header.is_paused) * PAUSED)
        | (u8::from(header.is_forced) * FORCED)
        | (u8::from(header.takes_extensions) * EXTENDED);
    out.put_slice(&[header.is_down.into(), marks, 0, 0]);
    put_body(&mut out, body);
    for (kind, data) in extensions {
        let len = data.len().next_multiple_of(8);
        out.put_u32(8 + len as u32);
        out.put_u16(kind);
        out.put_u16(0);
        put_padded(&mut out, &data, len);
    }
    let len = out.len() as u32;
    out[SIGNATURE.len()..][..size_of::<u32>()].copy_from_slice(&len.to_be_bytes());
    out
}

fn put_padded(out: &mut Vec<u8>, bytes: &[u8], len: usize) {
    let end = out.len() + len;
    out.put_slice(bytes);
    out.resize(end, 0);
}

fn extensions_of(gossip: &Gossip) -> Vec<(u16, Vec<u8>)> {
    let names = [(HOSTNAME, &gossip.hostname), (NICKNAME, &gossip.nickname)];
    let names = names.into_iter().filter(|(_, name)| !name.is_empty());
    let forgotten = gossip.forgotten.iter();
    (names.map(|(kind, name)| (kind, [name.as_bytes(), b"\0"].concat())))
        .chain(
            forgotten
                .map(|(id, seconds)| (FORGOTTEN, [id.as_ref(), &seconds.to_be_bytes()].concat())),
        )
        .chain(gossip.shard.map(|id| (SHARD, id.as_ref().into())))
        .collect()
}

fn put_body(out: &mut Vec<u8>, body: &Body) {
    match body {
        Body::Heartbeat(_, gossip) => {
            for Rumour {
                id,
                address,
                flags,
                pinged_at,
                ponged_at,
            } in &gossip.rumours
            {
                out.put_slice(id.as_ref());
                out.put_u32(*pinged_at);
                out.put_u32(*ponged_at);
                put_padded(out, address.ip.as_bytes(), IP_LEN);
                for number in [
                    address.port,
                    address.bus_port,
                    flags.bits(),
                    address.tls_port,
                    0,
                ] {
                    out.put_u16(number);
                }
            }
        }
        Body::Fail(id) => out.put_slice(id.as_ref()),
        Body::Publish(Publication {
            channel, message, ..
        }) => {
            out.put_u32(channel.len() as u32);
            out.put_u32(message.len() as u32);
            out.put_slice(channel);
            out.put_slice(message);
        }
        Body::VoteRequest | Body::Vote | Body::Handover => {}
        Body::Update(id, epoch, slots) => {
            out.put_u64(*epoch);
            out.put_slice(id.as_ref());
            out.put_slice(&*slots.0);
        }
        Body::Tokens(Tokens {
            serial,
            last,
            granting,
        }) => {
            let slots = granting.as_ref().map_or(&[][..], |slots| &*slots.0);
            out.put_slice(MODULE_ID);
            out.put_u32(16 + slots.len() as u32);
            out.put_u8(if granting.is_some() { ANSWER } else { QUESTION });
            out.put_u64(*serial);
            out.put_i64(*last);
            out.put_slice(slots);
        }
    }
}
