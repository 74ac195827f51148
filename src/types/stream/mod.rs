//! PLACEHOLDER

#[derive(Clone, Default)]
pub struct Stream;

impl super::Collection for Stream {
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
