//! One I/O thread's loop.

use std::io::{self, ErrorKind};
use std::mem;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use mio::{Events, Poll, Registry, Token};

use super::mailbox::Mailbox;
use super::{News, Order, Report};
use crate::engine::ClientId;
use crate::net::handshakes::Handshakes;
use crate::net::parcel::{Parcel, Spares};
use crate::net::stream::{READ_SIZE, Stream};
use crate::resp::Reply;

struct Link {
    id: ClientId,
    stream: Stream,
    /// Whether a parcel has been asked for, and if so whether it will begin with a request.
    wanted: Option<bool>,
    /// The start of a short request, which goes with the rest of it.
    held_back: Vec<u8>,
    output: Option<Reply>,
}

pub struct Worker {
    poll: Poll,
    orders: Arc<Mailbox<Order>>,
    reports: Arc<Mailbox<Report>>,
    outbox: Vec<Report>,
    handshakes: Handshakes,
    /// By the slot of their client.
    links: HashMap<usize, Link>,
    /// The slots that may have something to read or write.
    ready: Vec<usize>,
    buffer: Vec<u8>,
    spares: Spares,
}

impl Worker {
    pub fn new(poll: Poll, orders: Arc<Mailbox<Order>>, reports: Arc<Mailbox<Report>>) -> Self {
        Self {
            poll,
            orders,
            reports,
            outbox: Vec::new(),
            handshakes: Handshakes::default(),
            links: HashMap::default(),
            ready: Vec::new(),
            buffer: vec![0; READ_SIZE],
            spares: Spares::default(),
        }
    }

    pub fn run(mut self) {
        let (mut events, mut orders, mut ready) =
            (Events::with_capacity(1024), Vec::new(), Vec::new());
        loop {
            let has_work = !self.ready.is_empty() || self.handshakes.has_work();
            match self
                .poll
                .poll(&mut events, has_work.then_some(Duration::ZERO))
            {
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    return tracing::error!("An I/O thread cannot wait for its sockets: {error}");
                }
                _ => events.iter().for_each(|event| self.note(event)),
            }
            mem::swap(&mut ready, &mut self.ready);
            ready.drain(..).for_each(|slot| self.serve(slot));
            // The command thread can run these while the orders are carried out.
            self.reports.post(&mut self.outbox);

            self.orders.take(&mut orders);
            if orders
                .drain(..)
                .try_for_each(|order| self.obey(order))
                .is_break()
            {
                return;
            }
            let mut shaken = Vec::new();
            self.handshakes.advance(self.poll.registry(), &mut shaken);
            self.outbox.extend(
                shaken
                    .into_iter()
                    .map(|(stream, peer)| Report::Shaken(stream, peer.into())),
            );
            self.reports.post(&mut self.outbox);
        }
    }

    fn note(&mut self, event: &mio::event::Event) {
        let Some(link) = self.links.get_mut(&event.token().0) else {
            return self.handshakes.note(event.token());
        };
        let was_hung_up = link.stream.is_hung_up();
        link.stream.note(event);
        if link.stream.is_hung_up() && !was_hung_up {
            self.outbox.push(Report::About(link.id, News::HungUp));
        }
        self.ready.push(link.id.slot());
    }

    fn obey(&mut self, order: Order) -> ControlFlow<()> {
        match order {
            Order::ShakeHands(stream, peer) => {
                self.handshakes.begin(stream, *peer, self.poll.registry())
            }
            Order::Shed(room) => self.handshakes.shed(room),
            Order::Adopt(id, mut stream) => {
                match stream.register(self.poll.registry(), Token(id.slot())) {
                    Ok(()) => {
                        let link = Link {
                            id,
                            stream,
                            wanted: None,
                            held_back: Vec::new(),
                            output: None,
                        };
                        self.links.insert(id.slot(), link);
                    }
                    Err(error) => self.outbox.push(Report::About(id, News::Failed(error))),
                }
            }
            Order::Read {
                id,
                spent,
                is_at_boundary,
            } => {
                spent.into_iter().for_each(|it| self.spares.keep(it));
                if let Some(link) = self.links.get_mut(&id.slot()) {
                    link.wanted = Some(is_at_boundary);
                    self.serve(id.slot());
                }
            }
            Order::Write(id, mut piece) => {
                match self.links.get_mut(&id.slot()).map(|link| &mut link.output) {
                    // A client that has killed itself still gets its last reply.
                    Some(Some(output)) => output.append(&mut piece),
                    Some(output) => *output = Some(piece),
                    None => self
                        .outbox
                        .push(Report::About(id, News::Written(Reply::default()))),
                }
                self.serve(id.slot());
            }
            Order::Close(id) => _ = self.links.remove(&id.slot()),
            Order::Release(id) => {
                let stream = self.links.remove(&id.slot()).map(|link| link.stream);
                let stream = stream.filter(|it| it.deregister(self.poll.registry()).is_ok());
                self.outbox.extend(stream.map(Report::Released));
            }
            Order::Stop => {
                for (_, mut link) in self.links.drain() {
                    link.stream.send_last(link.output.unwrap_or_default());
                }
                return ControlFlow::Break(());
            }
        }
        ControlFlow::Continue(())
    }

    /// Writes once and reads once, as far as those are wanted and the socket is ready.
    fn serve(&mut self, slot: usize) {
        let Some(link) = self.links.get_mut(&slot) else {
            return;
        };
        let id = link.id;
        let mut report = |news| self.outbox.push(Report::About(id, news));
        let result = link.write(self.poll.registry()).and_then(|written| {
            written.map(News::Written).into_iter().for_each(&mut report);
            link.read(&mut self.buffer, &mut self.spares)
        });
        match result {
            Ok(parcel) => {
                parcel.map(News::Input).into_iter().for_each(report);
                let (may_read, may_write) = (link.wanted.is_some(), link.output.is_some());
                if (may_read && link.stream.is_readable()) || (may_write && !link.stream.is_full())
                {
                    self.ready.push(slot);
                }
            }
            Err(error) => {
                report(News::Failed(error));
                self.links.remove(&slot);
            }
        }
    }
}

impl Link {
    /// Returns the piece of output once all of it is written.
    fn write(&mut self, registry: &Registry) -> io::Result<Option<Reply>> {
        if let Some(output) = &mut self.output {
            output.advance(self.stream.send(output, output.len(), registry)?);
        }
        Ok(self.output.take_if(|output| output.is_empty()))
    }

    fn read(&mut self, buffer: &mut [u8], spares: &mut Spares) -> io::Result<Option<Box<Parcel>>> {
        let Some(is_at_boundary) = self.wanted else {
            return Ok(None);
        };
        let Some(len) = self.stream.receive(buffer)? else {
            return Ok(None);
        };
        let (mut parcel, held_back) = (spares.take(), mem::take(&mut self.held_back));
        self.wanted = None;
        // At the end of the input, part of a request is of no use.
        if len > 0 {
            parcel.bytes.extend_from_slice(&held_back);
            parcel.bytes.extend_from_slice(&buffer[..len]);
        }
        if let Some(end) = parcel.parse(is_at_boundary) {
            self.held_back = parcel.bytes.split_off(end);
        }
        Ok(Some(parcel))
    }
}
