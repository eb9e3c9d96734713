//! How long a replicated file keeps a hot copy, when copies fail and are replaced at random.

use clap::Args;

use super::Answer;
use crate::time::parse_duration;

const SECONDS_PER_DAY: f64 = 86_400.0;

fn days(text: &str) -> Result<f64, String> {
    let days = parse_duration(text)?.as_secs_f64() / SECONDS_PER_DAY;
    if days > 0.0 { Ok(days) } else { Err("it must be longer than zero".into()) }
}

/// The defaults are Ramamoorthy's.
#[derive(Args)]
pub(crate) struct CopyLifetime {
    /// How many copies are kept hot
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=16))]
    hot: u8,
    /// The mean time until one copy fails
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = days)]
    failure: f64,
    /// The mean time to make one more copy hot
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = days)]
    repair: f64,
    /// A lifetime, for the mean to be judged against
    #[arg(long, value_name = "TIME", value_parser = days)]
    at_least: Option<f64>,
}

impl CopyLifetime {
    /// The sum, over each number of hot copies, of the mean time until there is first one fewer.
    fn mean_days(&self) -> f64 {
        let step_down = |from_above: &mut f64, copies: u8| {
            *from_above = (1.0 + *from_above / self.repair) * self.failure / f64::from(copies);
            Some(*from_above)
        };
        (1..=self.hot).rev().scan(0.0, step_down).sum()
    }

    /// The printed bound, which is the leading term of the mean.
    fn bound_days(&self) -> f64 {
        let factor = |copies| self.failure / self.repair / f64::from(copies);
        self.failure * (2..=self.hot).map(factor).product::<f64>()
    }

    pub(super) fn answer(&self) -> Answer {
        let rounded = |days: f64| format!("{days:.6e}").parse::<f64>().unwrap_or(days);
        let (mean, mut answer) = (self.mean_days(), Answer::default());
        answer.fact("mean_days", rounded(mean));
        answer.fact("bound_days", rounded(self.bound_days()));
        if let Some(least) = self.at_least {
            let short = format!("the mean is {} days, short of {}", rounded(mean), rounded(least));
            answer.judge("lifetime", (mean < least).then_some(short));
        }
        answer
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::CopyLifetime;

    fn one_life(model: &CopyLifetime, random: &mut StdRng) -> f64 {
        let (mut copies, mut days) = (model.hot, 0.0);
        while copies > 0 {
            let failures = f64::from(copies) / model.failure;
            let all = failures + if copies < model.hot { 1.0 / model.repair } else { 0.0 };
            days -= (1.0 - random.random::<f64>()).ln() / all;
            copies = if random.random_bool(failures / all) { copies - 1 } else { copies + 1 };
        }
        days
    }

    #[test]
    fn the_mean_agrees_with_sampled_lives_and_is_never_below_the_bound() {
        let mut random = StdRng::seed_from_u64(1);
        for hot in 1..=4 {
            let model = CopyLifetime { hot, failure: 2.0, repair: 0.5, at_least: None };
            let sampled =
                (0..20_000).map(|_| one_life(&model, &mut random)).sum::<f64>() / 20_000.0;
            assert!((sampled / model.mean_days() - 1.0).abs() < 0.03, "{hot}: {sampled}");
            assert!(model.mean_days() >= model.bound_days());
        }
    }
}
