//! Keeping a key's fencing tokens growing while its slot changes hands.
//!
//! Each node counts tokens for itself, and passes any that it hears of. A node that gets a slot
//! grants no lock in it until the node that had it has answered a question with its last token, and
//! with the word that it grants no more there. That also covers a slot with no keys to carry a token.

use super::membership::{Doubt, Membership};
use super::message::{Body, Tokens};
use super::node::{Flags, Key, LinkId, ME};
use super::slot_set::SlotSet;

const ASK_AGAIN_MILLIS: i64 = 250;
/// A node that is ahead of the others by this much tells them, as after a promotion.
const MAX_LEAD: i64 = 1 << 30;

impl Membership {
    /// Whether `may_grant` is true of every slot.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.migrating.is_empty() && self.doubts.is_empty()
    }

    /// Whether a new token may be granted for a key of this slot. The server must first have passed
    /// what `take_tokens` gives.
    pub fn may_grant(&self, slot: u16) -> bool {
        !self.migrating.contains_key(&slot)
            && self
                .doubts
                .values()
                .all(|doubt| !doubt.slots.contains(slot))
    }

    /// The greatest token of any node that is known, and whether some node's is not.
    pub fn take_tokens(&mut self) -> (i64, bool) {
        (self.shared_token, std::mem::take(&mut self.must_leap))
    }

    /// The slots in which this node grants locks, now or once its doubts are over.
    fn granting(&self) -> SlotSet {
        let mut slots = self.me().slots.clone();
        if self.me().is(Flags::PRIMARY) {
            self.migrating.keys().for_each(|&slot| slots.remove(slot));
            self.importing
                .keys()
                .for_each(|&slot| _ = slots.insert(slot));
        }
        slots
    }

    /// Another node may have granted locks in these slots.
    pub(super) fn doubt(&mut self, key: Key, slots: &SlotSet) {
        if key == ME
            || slots.is_empty()
            || self.me().is(Flags::REPLICA)
            || self.nodes[key].has_tokens == Some(false)
        {
            return;
        }
        self.last_question += 1;
        let now = self.time();
        let doubt = self.doubts.entry(key).or_insert_with(|| Doubt {
            slots: SlotSet::default(),
            serial: 0,
            asked_at: now,
            answered_at: now,
        });
        slots.iter().for_each(|slot| _ = doubt.slots.insert(slot));
        doubt.serial = self.last_question;
        self.ask_for_tokens(key);
    }

    /// The same for all the slots that are being imported from it.
    pub(super) fn doubt_imports(&mut self, source: Key) {
        let imports = self.importing.iter().filter(|&(_, &it)| it == source);
        self.doubt(source, &imports.map(|(&slot, _)| slot).collect());
    }

    /// After a start or a promotion, keeps the moves of slots that still make sense.
    pub(super) fn resume_moves(&mut self) {
        let owned = self.nodes[self.head_of(ME)].slots.clone();
        self.migrating.retain(|&slot, _| owned.contains(slot));
        self.importing.retain(|&slot, _| !owned.contains(slot));
        for source in self.others(|key, _| self.importing.values().any(|&it| it == key)) {
            self.doubt_imports(source);
        }
    }

    fn last_token(&self) -> i64 {
        self.local.last_token.max(self.shared_token)
    }

    pub(super) fn ask_for_tokens(&mut self, key: Key) {
        let doubt = self.doubts.get_mut(&key);
        let serial = doubt.map_or(0, |doubt| {
            doubt.asked_at = self.now.instant();
            doubt.serial
        });
        self.send(
            self.link_to(key),
            &Body::Tokens(Tokens {
                serial,
                last: self.last_token(),
                granting: None,
            }),
        );
    }

    fn answer(&self, serial: u64) -> Body {
        // Until the data is loaded, the last token is not known.
        let granting = if self.local.is_loading {
            SlotSet::all()
        } else {
            self.granting()
        };
        Body::Tokens(Tokens {
            serial,
            last: self.last_token(),
            granting: Some(granting),
        })
    }

    pub(super) fn hear_tokens(&mut self, id: LinkId, sender: Option<Key>, tokens: Tokens) {
        let dialled = self
            .links
            .get(&id)
            .filter(|link| link.is_outbound)
            .and_then(|link| link.node);
        if let Some(key) = sender.or(dialled) {
            self.nodes[key].has_tokens = Some(true);
            if (0..=self.local.max_token).contains(&tokens.last) {
                self.shared_token = self.shared_token.max(tokens.last);
            }
        }
        match (tokens.granting, sender) {
            (None, _) => {
                if let Some(sender) = sender {
                    self.nodes[sender].question =
                        (tokens.serial > 0).then_some((tokens.serial, self.now.instant()));
                }
                self.send([id], &self.answer(tokens.serial));
            }
            (Some(granting), Some(sender)) => {
                if let Some(doubt) = self
                    .doubts
                    .get_mut(&sender)
                    .filter(|it| it.serial == tokens.serial)
                {
                    (doubt.slots, doubt.answered_at) =
                        (doubt.slots.shared_with(&granting), self.now.instant());
                    self.doubts.retain(|_, doubt| !doubt.slots.is_empty());
                }
            }
            (Some(_), None) => {}
        }
    }

    /// Spares those who have just asked the wait for their next question, if the slots have changed.
    pub(super) fn answer_again(&mut self) {
        if std::mem::replace(&mut self.answered_revision, self.revision) != self.revision {
            for key in self.others(|_, node| {
                node.question
                    .is_some_and(|(_, at)| self.age(at) <= 2 * ASK_AGAIN_MILLIS)
            }) {
                let (serial, _) = self.nodes[key].question.unwrap_or_default();
                self.send(self.link_to(key), &self.answer(serial));
            }
        }
    }

    pub(super) fn tend_tokens(&mut self) {
        if self.local.last_token > self.shared_token.saturating_add(MAX_LEAD) {
            self.shared_token = self.local.last_token;
            let news = Body::Tokens(Tokens {
                serial: 0,
                last: self.shared_token,
                granting: Some(SlotSet::all()),
            });
            self.send_to(self.others(|_, node| node.has_tokens != Some(false)), &news);
        }
        for (key, mut doubt) in std::mem::take(&mut self.doubts) {
            let node = &self.nodes[key];
            doubt.slots = doubt.slots.shared_with(&self.granting());
            if node.has_tokens == Some(false) || doubt.slots.is_empty() {
                continue;
            } else if node.is(Flags::FAILING)
                || self.age(doubt.answered_at)
                    > self.settings.node_timeout.max(4 * ASK_AGAIN_MILLIS)
            {
                tracing::warn!(
                    "Node {node} does not tell its last fencing token, so this one's leap ahead"
                );
                self.must_leap = true;
                continue;
            }
            let is_due = self.age(doubt.asked_at) >= ASK_AGAIN_MILLIS;
            self.doubts.insert(key, doubt);
            if is_due {
                self.ask_for_tokens(key);
            }
        }
    }
}
