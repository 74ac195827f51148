//! The commands that a client has queued since `MULTI`.

use crate::engine::registry::{Command, Flags};
use crate::resp::{Args, OwnedArgs};

#[derive(Default)]
pub struct Transaction {
    /// Each command, with how many of `args` are its own.
    pub commands: Vec<(&'static Command, usize)>,
    pub args: OwnedArgs,
    /// The flags of all its commands.
    pub flags: Flags,
    /// The database that a queued `SELECT` names, if the user's rights are checked.
    pub selected: Option<u32>,
    /// A command was rejected, so none will run.
    pub is_doomed: bool,
}

impl Transaction {
    pub fn queue(&mut self, command: &'static Command, flags: Flags, request: Args) {
        self.flags |= flags;
        if !self.is_doomed {
            self.commands.push((command, request.len()));
            request.for_each(|arg| self.args.push(arg));
        }
    }

    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn size(&self) -> usize {
        self.args.size() + size_of_val(self.commands.as_slice())
    }
}
