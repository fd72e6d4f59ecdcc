//! Dense matrices, and the elimination that expresses one row by others.

use std::ops::{Index, IndexMut};

use super::{Kernel, div, inv, mul};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Matrix {
    columns: usize,
    cells: Vec<u8>,
}

impl Matrix {
    pub fn zero(rows: usize, columns: usize) -> Matrix {
        Matrix { columns, cells: vec![0; rows * columns] }
    }

    pub fn from_fn(rows: usize, columns: usize, cell: impl Fn(usize, usize) -> u8) -> Matrix {
        let cells = (0..rows * columns).map(|i| cell(i / columns, i % columns)).collect();
        Matrix { columns, cells }
    }

    pub fn identity(size: usize) -> Matrix {
        Matrix::from_fn(size, size, |row, column| u8::from(row == column))
    }

    /// A matrix whose square submatrices are all invertible: `1 / (x + y)` for
    /// `x = row` and `y = rows + column`, scaled so that the first row and
    /// column hold ones, which cost no multiplication.
    pub fn cauchy(rows: usize, columns: usize) -> Matrix {
        assert!(rows + columns <= 256, "the field has 256 points");
        let cell = |row: usize, column: usize| inv((row ^ (rows + column)) as u8);
        Matrix::from_fn(rows, columns, |row, column| {
            div(mul(cell(row, column), cell(0, 0)), mul(cell(row, 0), cell(0, column)))
        })
    }

    pub fn rows(&self) -> usize {
        self.cells.len() / self.columns
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn rows_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.cells.chunks_mut(self.columns)
    }

    /// This matrix with `below` underneath it.
    pub fn stack(mut self, below: &Matrix) -> Matrix {
        assert_eq!(self.columns, below.columns);
        self.cells.extend(&below.cells);
        self
    }

    pub fn kronecker(&self, other: &Matrix) -> Matrix {
        let (rows, columns) = (other.rows(), other.columns);
        Matrix::from_fn(self.rows() * rows, self.columns * columns, |row, column| {
            mul(self[row / rows][column / columns], other[row % rows][column % columns])
        })
    }

    /// Whether this square matrix has an inverse.
    pub fn has_inverse(mut self) -> bool {
        let (size, kernel) = (self.columns, Kernel::fastest());
        for column in 0..size {
            let Some(found) = (column..size).find(|&row| self[row][column] != 0) else {
                return false;
            };
            for i in column..size {
                self.cells.swap(found * size + i, column * size + i);
            }
            let (done, rest) = self.cells.split_at_mut((column + 1) * size);
            let pivot = &done[column * size..];
            for row in rest.chunks_mut(size).filter(|row| row[column] != 0) {
                kernel.mul_add(row, div(row[column], pivot[column]), pivot);
            }
        }
        true
    }
}

impl Index<usize> for Matrix {
    type Output = [u8];
    fn index(&self, row: usize) -> &[u8] {
        &self.cells[row * self.columns..][..self.columns]
    }
}

impl IndexMut<usize> for Matrix {
    fn index_mut(&mut self, row: usize) -> &mut [u8] {
        &mut self.cells[row * self.columns..][..self.columns]
    }
}

/// The space that some known rows span.
///
/// Unit rows, which are most rows of a systematic code, take no elimination.
/// Of the others, earlier ones are preferred and dependent ones never used.
pub struct Span {
    /// For each column, the known row that is its unit vector.
    units: Vec<Option<usize>>,
    /// A pivot column and its reduced row, which is followed by the weights
    /// of the known rows (those in `used`) that it is the sum of.
    pivots: Vec<(usize, Vec<u8>)>,
    used: Vec<usize>,
    width: usize,
}

impl Span {
    pub fn new(columns: usize, known: &[&[u8]]) -> Span {
        let mut units = vec![None; columns];
        let mut mixed = Vec::new();
        for (index, row) in known.iter().enumerate() {
            match Span::unit_column(row) {
                Some(column) => _ = units[column].get_or_insert(index),
                None => mixed.push(index),
            }
        }
        let open: Vec<usize> = (0..columns).filter(|&column| units[column].is_none()).collect();
        let width = (columns + open.len()).next_multiple_of(32);
        let mut span = Span { units, pivots: Vec::new(), used: Vec::new(), width };
        for index in mixed {
            if span.pivots.len() == open.len() {
                break;
            }
            let mut row = span.reduce(known[index]);
            if let Some(&column) = open.iter().find(|&&column| row[column] != 0) {
                row[columns + span.used.len()] = 1;
                span.used.push(index);
                span.pivots.push((column, row));
            }
        }
        span
    }

    /// The column of which `row` is the unit vector, if it is one.
    pub fn unit_column(row: &[u8]) -> Option<usize> {
        let weight: u32 = row.iter().map(|&cell| u32::from(cell)).sum();
        (weight == 1).then(|| row.iter().position(|&cell| cell == 1))?
    }

    fn reduce(&self, row: &[u8]) -> Vec<u8> {
        let mut row = row.to_vec();
        row.resize(self.width, 0);
        let kernel = Kernel::fastest();
        for (column, pivot) in &self.pivots {
            let weight = div(row[*column], pivot[*column]);
            if weight != 0 {
                kernel.mul_add(&mut row, weight, pivot);
            }
        }
        row
    }

    /// `wanted` as non-zero weights of known rows, or `None` if it is outside.
    pub fn express(&self, wanted: &[u8]) -> Option<Vec<(usize, u8)>> {
        let rest = self.reduce(wanted);
        let rows = self.units.iter().copied().chain(self.used.iter().copied().map(Some));
        rows.zip(rest).filter(|term| term.1 != 0).map(|(row, weight)| Some((row?, weight))).collect()
    }
}
