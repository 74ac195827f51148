//! The libraries of `FUNCTION LOAD`, and the functions that they have registered.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::vm::Registered;
use super::{Chunk, Failure, Flags, Host, Vm, header};

pub struct Library {
    pub code: Vec<u8>,
    pub functions: Vec<Registered>,
}

#[derive(Default)]
pub struct Functions {
    pub libraries: BTreeMap<Vec<u8>, Library>,
    /// By name in lower case: the library, and what is needed to call the function.
    index: HashMap<Vec<u8>, (Vec<u8>, usize)>,
    /// Made when it is first needed, and taken out while a function runs.
    pub vm: Option<Box<Vm>>,
}

impl Functions {
    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// A function's name as it was registered, its code and its flags.
    pub fn find(&self, name: &[u8]) -> Option<(&[u8], Chunk, Flags)> {
        let (library, at) = self
            .index
            .get(name)
            .or_else(|| self.index.get(&name.to_ascii_lowercase()))?;
        let function = &self.libraries.get(library)?.functions[*at];
        Some((&function.name, Chunk(function.key.id()), function.flags))
    }

    /// Adds a library and returns its name, or else changes nothing. `host` is asked only when to stop.
    pub fn load(
        &mut self,
        code: &[u8],
        replaces: bool,
        host: &mut dyn Host,
    ) -> Result<Vec<u8>, Failure> {
        let (name, body) = header::library_name(code)?;
        if !replaces && self.libraries.contains_key(&name) {
            return Err(Failure::new(&[b"Library '", &name, b"' already exists"]));
        }
        let vm = match &mut self.vm {
            Some(vm) => vm,
            none => none.insert(Vm::new()?),
        };
        vm.release_dropped();
        let functions = vm.run_library(&vm.compile(body, "@user_function", "function")?, host)?;
        if functions.is_empty() {
            return Err("No functions registered".into());
        }
        let is_taken = |function: &&Registered| {
            self.index
                .get(&function.name.to_ascii_lowercase())
                .is_some_and(|(library, _)| *library != name)
        };
        if let Some(function) = functions.iter().find(is_taken) {
            return Err(Failure::new(&[
                b"Function ",
                &function.name,
                b" already exists",
            ]));
        }
        self.delete(&name);
        for (at, function) in functions.iter().enumerate() {
            self.index
                .entry(function.name.to_ascii_lowercase())
                .or_insert((name.clone(), at));
        }
        self.libraries.insert(
            name.clone(),
            Library {
                code: code.to_vec(),
                functions,
            },
        );
        Ok(name)
    }

    /// Returns whether there was such a library.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        let library = self.libraries.remove(name);
        for function in library.iter().flat_map(|library| &library.functions) {
            self.index.remove(&function.name.to_ascii_lowercase());
        }
        library.is_some()
    }
}
