//! PLACEHOLDER

#[derive(Clone, Default)]
pub struct Hash;

impl super::Collection for Hash {
    fn heap_size(&self) -> usize {
        0
    }
    fn is_spent(&self) -> bool {
        true
    }
    fn encoding(&self) -> &'static str {
        ""
    }
}
