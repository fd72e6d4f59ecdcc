//! Coupled-layer codes: Vajha et al., "Clay Codes: Moulding MDS Codes to Yield
//! an MSR Code".
//!
//! Nodes stand in columns of `r`: first the zero nodes that fill the grid, then
//! the data shards, then the parity shards, which are the whole last column. A
//! plane is a vector `z` with a digit for each column. The symbol of node
//! `(x, y)` in plane `z` stands alone if `z[y] = x`; otherwise it is coupled
//! with that of node `(z[y], y)` in the plane with digit `y` set to `x`. The
//! uncoupled symbols of each plane form a Reed-Solomon codeword.

use super::construction::{Construction, gray_order, of_all_others};
use super::{Plane, Shape, ShardSet};
use crate::gf::{self, Matrix, Program, ProgramBuilder, Slot, Sum};

const GAMMA: u8 = 2;

pub fn planes(k: usize, r: usize) -> usize {
    r.saturating_pow((k + r).div_ceil(r) as u32)
}

pub struct Clay {
    shape: Shape,
    /// The zero nodes. They share the fastest digit, whose repairs have the
    /// most runs, because they are never repaired.
    padding: usize,
    order: Vec<Vec<usize>>,
}

impl Clay {
    pub fn new(shape: Shape) -> Clay {
        let columns = shape.shards().div_ceil(shape.parity);
        Clay {
            shape,
            padding: columns * shape.parity - shape.shards(),
            order: gray_order(shape.parity, columns),
        }
    }

    /// The node and plane with which this symbol is coupled.
    fn partner(&self, node: usize, plane: usize) -> Option<(usize, usize)> {
        let r = self.shape.parity;
        let (x, y) = (node % r, node / r);
        let mut z = self.order[plane].clone();
        let other = std::mem::replace(&mut z[y], x);
        let plane = self.order.iter().position(|vector| *vector == z)?;
        if other != x { Some((y * r + other, plane)) } else { None }
    }

    /// The stored symbol of a data node, as a term; nothing for a zero node.
    fn stored(&self, node: usize, plane: usize, weight: u8) -> Option<(Slot, u8)> {
        let shard = node.checked_sub(self.padding)?;
        Some((Slot::Input(shard * self.shape.planes + plane), weight))
    }

    /// Uncouples the data of each plane, encodes it, and couples the parity.
    fn encoder(&self) -> Program {
        let Shape { parity: r, planes, .. } = self.shape;
        let data_nodes = self.padding + self.shape.data;
        let cauchy = Matrix::cauchy(r, data_nodes);
        let output = |m: usize, plane: usize| Slot::Output(m * planes + plane);
        // Solving a coupled pair divides both symbols by 1 + γ².
        let uncouple = gf::inv(1 ^ gf::mul(GAMMA, GAMMA));
        let mut builder = ProgramBuilder::default();
        for plane in 0..planes {
            let mut uncoupled = Vec::new();
            for node in 0..data_nodes {
                let partner =
                    self.partner(node, plane).and_then(|(node, plane)| self.stored(node, plane, GAMMA));
                match (self.stored(node, plane, 1), partner) {
                    // While one pass makes all parities, it uncouples as it goes.
                    (Some(own), Some(other)) if r > gf::MAX_OUTPUTS => {
                        builder.stage([Sum { target: Slot::Scratch(node), terms: vec![own, other] }]);
                        uncoupled.push((node, Slot::Scratch(node), 1));
                    }
                    (own, other) => uncoupled
                        .extend(own.into_iter().chain(other).map(|(slot, weight)| (node, slot, weight))),
                }
            }
            let partners: Vec<_> = (0..r).map(|m| self.partner(data_nodes + m, plane)).collect();
            builder.stage((0..r).map(|m| {
                let term =
                    |&(node, slot, weight): &(usize, Slot, u8)| (slot, gf::mul(weight, cauchy[m][node]));
                Sum { target: output(m, plane), terms: uncoupled.iter().map(term).collect() }
            }));
            for (m, partner) in partners.into_iter().enumerate() {
                let Some((node, earlier)) = partner.filter(|partner| partner.1 < plane) else {
                    continue;
                };
                // In place: one pass loads both symbols before it stores either.
                let (a, b) = (output(m, plane), output(node - data_nodes, earlier));
                builder.stage([(a, b), (b, a)].map(|(own, other)| Sum {
                    target: own,
                    terms: vec![(own, uncouple), (other, gf::mul(uncouple, GAMMA))],
                }));
            }
        }
        builder.finish()
    }
}

impl Construction for Clay {
    /// The encoder, applied to the unit vectors.
    fn generator(&self) -> Matrix {
        let data = Matrix::identity(self.shape.data_planes);
        let mut parity = Matrix::zero(self.shape.parity * self.shape.planes, data.columns());
        let inputs: Vec<&[u8]> = (0..data.rows()).map(|row| &data[row]).collect();
        self.encoder().run(&inputs, &mut parity.rows_mut().collect::<Vec<_>>());
        data.stack(&parity)
    }

    /// The planes in which the lost node stands alone.
    fn repair(&self, lost: usize, _: ShardSet) -> Option<Vec<Plane>> {
        let (node, r) = (self.padding + lost, self.shape.parity);
        let alone: Vec<usize> =
            (0..self.shape.planes).filter(|&p| self.order[p][node / r] == node % r).collect();
        Some(of_all_others(self.shape, lost, &alone))
    }

    fn layered_encoder(&self) -> Option<Program> {
        Some(self.encoder())
    }
}
