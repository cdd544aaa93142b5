//! A preconditioner P restricted to a face. With the face's normals N the restriction is P − PN(NᵀPN)⁻¹NᵀP, which is
//! the exact inverse on the face if P is exact.

use super::{Preconditioning, Request};
use crate::constraints::NullSpace;
use crate::error::Result;
use crate::factor::SchurComplement;

/// An eigenvalue of the Schur complement NᵀPN (normals N, preconditioner P) below this share of the largest has too few
/// digits to divide by, and is left out of the inverse.
const LEAST_SHARE: f64 = 1e-10;

/// The data that restrict the shared preconditioner to the null space of one face's normals.
#[derive(Default)]
pub(crate) struct OnFace {
    /// The version of the preconditioner from which `schur` was formed. `None` before the first use.
    version: Option<u64>,
    /// The Schur complement NᵀPN of the face's normals N under the preconditioner P.
    schur: SchurComplement,
}

impl OnFace {
    /// Applies the preconditioner restricted to the face, y ← (P − PN(NᵀPN)⁻¹NᵀP)x, for an x in the null space of the
    /// face's normals N. `whole` is the preconditioner P on the whole space.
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
