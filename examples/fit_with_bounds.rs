//! Fits two decaying exponentials to a curve, with amplitudes and rates that must not be negative.
//!
//! Only the gradient is given. The start has two equal terms, and no gradient ever tells them apart, so a method that
//! trusts the gradient ends at a saddle point with one exponential.

use ballqp::{Ending, Failure, NewtonSettings, Objective, minimize};

/// Half the sum of squared misfits, over the times and values of the data. The variables are pairs of an amplitude and
/// a rate.
struct Misfit(Vec<(f64, f64)>);

fn curve(x: &[f64], time: f64) -> f64 {
    x.chunks(2).map(|term| term[0] * (-term[1] * time).exp()).sum()
}

impl Objective for Misfit {
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
        Ok(self.0.iter().map(|&(time, value)| 0.5 * (curve(x, time) - value).powi(2)).sum())
    }

    fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
        gradient.fill(0.0);
        for &(time, value) in &self.0 {
            let misfit = curve(x, time) - value;
            for (slopes, term) in gradient.chunks_mut(2).zip(x.chunks(2)) {
                let decay = (-term[1] * time).exp();
                slopes[0] += misfit * decay;
                slopes[1] -= misfit * term[0] * time * decay;
            }
        }
        Ok(())
    }
}

fn main() -> ballqp::Result<()> {
    let data = (0..50).map(|k| 0.1 * f64::from(k)).map(|time| (time, curve(&[3.0, 4.0, 1.0, 0.5], time))).collect();
    let mut settings = NewtonSettings::default();
    settings.lower = Some(vec![0.0; 4]);
    let found = minimize(&mut Misfit(data), [1.0; 4], &settings)?;
    println!("{}: amplitudes and rates {:.4?} after {} gradients", found.ending, found.x, found.gradients);
    assert!(found.ending == Ending::Converged && found.objective < 1e-10);
    Ok(())
}
