//! Reading a whole file into a store, a little at a time.

use super::{Dialect, Fault, Reader, kind, module, opcode, read_value, version};
use crate::store::{Class, DbIndex, Manner, Store};

/// Files have had a checksum since this version.
const CHECKED_SINCE: u32 = 5;
/// How much is read between two looks at the clock.
const STEP_BYTES: u64 = 16 * 1024;

/// What a file holds beside its keys.
#[derive(Default)]
pub struct Extras {
    pub functions: Vec<Vec<u8>>,
    pub aux: Vec<(Vec<u8>, Vec<u8>)>,
}

pub struct Loader {
    dialect: Dialect,
    version: u32,
    db: DbIndex,
    key: Vec<u8>,
    /// What the file says of the next key's use.
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
    /// An AOF or a primary may still write to a key whose time has passed.
    pub keeps_expired: bool,
    pub verifies_checksum: bool,
    pub extras: Extras,
    pub keys: u64,
}

impl Loader {
    /// Reads the file's first bytes.
    pub fn begin(reader: &mut Reader) -> Result<Self, Fault> {
        let (dialect, version) = version::read_header(&reader.array()?)?;
        Ok(Self {
            dialect,
            version,
            db: DbIndex::default(),
            key: Vec::new(),
            idle_seconds: None,
            frequency: None,
            keeps_expired: true,
            verifies_checksum: true,
            extras: Extras::default(),
            keys: 0,
        })
    }

    /// Loads some keys. Returns whether the file has ended.
    pub fn step(&mut self, reader: &mut Reader, store: &mut Store) -> Result<bool, Fault> {
        let (until, mut deadline) = (reader.offset() + STEP_BYTES, None);
        while reader.offset() < until || deadline.is_some() {
            match reader.byte()? {
                opcode::DEADLINE_MILLIS => deadline = Some(reader.time()?),
                opcode::DEADLINE_SECONDS => {
                    deadline = Some(i64::from(i32::from_le_bytes(reader.array()?)) * 1000)
                }
                opcode::FREQUENCY => self.frequency = Some(reader.byte()?),
                opcode::IDLE => self.idle_seconds = Some(reader.length()?),
                opcode::SIZES => _ = (reader.length()?, reader.length()?),
                opcode::SLOT_SIZES => _ = (reader.length()?, reader.length()?, reader.length()?),
                opcode::SELECT => {
                    let number = reader.length()?;
                    self.db = store.index(number as i64).ok_or(Fault::NoSuchDb(number))?;
                }
                opcode::AUX => self
                    .extras
                    .aux
                    .push((reader.string()?.to_vec(), reader.string()?.to_vec())),
                opcode::FUNCTION => self.extras.functions.push(reader.string()?.to_vec()),
                opcode::MODULE_AUX => {
                    // If a key needs it, that key is refused.
                    let name = module::read_name(reader)?;
                    module::skip_values(reader)?;
                    tracing::warn!(
                        "The snapshot has auxiliary data of the module type {name}, which is left out"
                    );
                }
                opcode::SLOT_IMPORT if self.dialect == Dialect::Valkey => {
                    reader.string()?;
                    for _ in 0..reader.length()? {
                        _ = (reader.length()?, reader.length()?);
                    }
                }
                opcode::KEY_METADATA => module::skip_key_metadata(reader)?,
                opcode::END => return self.verify(reader).map(|()| true),
                // There is no telling what follows, so nothing more is read.
                other if other > kind::GREATEST => return Err(Fault::UnknownType(other)),
                encoding => self.load_key(reader, encoding, deadline.take(), store)?,
            }
        }
        Ok(false)
    }

    #[inline]
    fn load_key(
        &mut self,
        reader: &mut Reader,
        encoding: u8,
        unix_millis: Option<i64>,
        store: &mut Store,
    ) -> Result<(), Fault> {
        reader.string()?.clone_into(&mut self.key);
        let (now, mut db) = (store.now, store.db_in(self.db, Manner::REPLAYED));
        let (value, deadline) = (
            read_value(reader, encoding, self.dialect, now)
                .map_err(|fault| self.name_key(fault))?,
            unix_millis.map(|time| now.instant_of(time)),
        );
        let mut entry = db.entry(&self.key);
        if entry.exists() {
            return Err(Fault::Damaged("a key is there twice"));
        } else if self.keeps_expired || deadline.is_none_or(|deadline| !now.is_past(deadline)) {
            value.store_in(&mut entry, deadline, Class::Unannounced.event("loaded"));
            self.keys += 1;
        }
        entry.set_usage(self.idle_seconds.take(), self.frequency.take());
        Ok(())
    }

    #[cold]
    fn name_key(&self, fault: Fault) -> Fault {
        match fault {
            Fault::Unknown(_) | Fault::UnknownType(_) | Fault::Module(_) => {
                Fault::InKey(self.key.clone(), Box::new(fault))
            }
            _ => fault,
        }
    }

    fn verify(&self, reader: &mut Reader) -> Result<(), Fault> {
        let actual = reader.checksum();
        // 0 means that the writer computed none.
        let stored = if self.version < CHECKED_SINCE {
            0
        } else {
            u64::from_le_bytes(reader.array()?)
        };
        if self.verifies_checksum && stored != 0 && stored != actual {
            Err(Fault::Damaged("its checksum is wrong"))
        } else {
            Ok(())
        }
    }
}
