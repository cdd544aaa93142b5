//! A preconditioner P on a face. With the face's normals N it is P − PN(NᵀPN)⁻¹NᵀP, which is exact there if P is exact.

use super::{Preconditioning, Request};
use crate::constraints::null_space::NullSpace;
use crate::error::Result;
use crate::factor::schur::SchurComplement;

/// An eigenvalue of NᵀPN below this share of the largest has too few digits to divide by, and is left out of the inverse.
const LEAST_SHARE: f64 = 1e-10;

/// The part of a preconditioner that belongs to one face.
#[derive(Default)]
pub(crate) struct OnFace {
    /// The version of P that `schur` was formed from.
    version: Option<u64>,
    schur: SchurComplement,
}

impl OnFace {
    /// y ← Px on the face, for an x in its null space. `whole` is the preconditioner on the whole space.
    pub fn apply(
        &mut self,
        request: Request,
        null_space: &dyn NullSpace,
        whole: &mut Preconditioning,
        x: &[f64],
        y: &mut [f64],
    ) -> Result<()> {
        let space = request.hessian.space();
        let normals = null_space.range_basis();
        if self.version != Some(whole.version) {
            let precondition = |normal: &Vec<f64>| {
                let mut image = vec![0.0; normal.len()];
                whole.apply(request, normal, &mut image).map(|()| image)
            };
            self.schur = SchurComplement::new(space, normals, precondition)?.unwrap_or_default();
            let least = LEAST_SHARE * self.schur.eigenbasis.norm();
            self.schur.eigenbasis.values.iter_mut().filter(|value| **value <= least).for_each(|value| *value = 0.0);
            self.version = Some(whole.version);
        }
        whole.apply(request, x, y)?;
        self.schur.restrict(space, normals, y);
        null_space.project(y);
        Ok(())
    }
}
