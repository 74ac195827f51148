//! An iterator over whichever of its forms a collection has.

pub enum Either<A, B> {
    Left(A),
    Right(B),
}

impl<A: Iterator, B: Iterator<Item = A::Item>> Iterator for Either<A, B> {
    type Item = A::Item;

    #[inline]
    fn next(&mut self) -> Option<A::Item> {
        match self {
            Self::Left(items) => items.next(),
            Self::Right(items) => items.next(),
        }
    }

    /// Asks for the form once, rather than for each item.
    #[inline]
    fn fold<T, F: FnMut(T, A::Item) -> T>(self, start: T, step: F) -> T {
        match self {
            Self::Left(items) => items.fold(start, step),
            Self::Right(items) => items.fold(start, step),
        }
    }
}

impl<A: DoubleEndedIterator, B: DoubleEndedIterator<Item = A::Item>> DoubleEndedIterator
    for Either<A, B>
{
    #[inline]
    fn next_back(&mut self) -> Option<A::Item> {
        match self {
            Self::Left(items) => items.next_back(),
            Self::Right(items) => items.next_back(),
        }
    }
}
