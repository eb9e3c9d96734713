//! What a liar can do to a claim. It signs again for every accomplice in the path, and for no one else.

use std::rc::Rc;

use misrule::{Cluster, Liar};

use super::broadcast::{Claim, Message};
use super::site::Plan;

pub fn offer(cluster: &mut Cluster<Message>, plan: &Rc<Plan>, values: &[i64], is_signed: bool) {
    let signs_update = plan.signs_update;
    for &value in values {
        cluster.lie(value.to_string(), move |message, liar| {
            message.claim().value = value;
            sign_again(message.claim(), liar, signs_update);
        });
    }
    if is_signed {
        // A longer chain counts in a later phase, when there is less time to pass it on.
        cluster.lie("late", move |message, liar| {
            let claim = message.claim();
            for &site in liar.accomplices().iter().filter(|&&site| site != liar.addressee()) {
                if claim.signatures.len() > 1 && !claim.path.contains(&site) {
                    claim.path.insert(claim.path.len() - 1, site);
                    claim.signatures.extend(claim.signatures.last().copied());
                }
            }
            sign_again(claim, liar, signs_update);
        });
    }
    let plan = Rc::clone(plan);
    cluster.lie("replay", move |message, liar| {
        let (claim, overheard) = (message.claim(), plan.overheard.borrow());
        let source = &claim.path[..claim.path.len() - 1];
        let earlier = overheard.iter().rfind(|(site, old)| {
            liar.accomplices().contains(site) && old.update < claim.update && old.path == source
        });
        if let Some((_, old)) = earlier {
            claim.value = old.value;
            for (new, old) in claim.signatures.iter_mut().zip(&old.signatures) {
                *new = *old;
            }
            sign_again(claim, liar, signs_update);
        }
    });
}

/// Each also puts `value` into the message.
pub fn offer_false_paths(cluster: &mut Cluster<Message>, plan: &Rc<Plan>, value: Option<i64>) {
    for name in ["stutter", "impostor", "bystander"] {
        let plan = Rc::clone(plan);
        cluster.lie(name, move |message, liar| {
            let (claim, Some(updates)) = (message.claim(), plan.updates.get()) else { return };
            let mut audience = updates[claim.update].rounds[claim.round].audience.iter().copied();
            let other = audience.find(|it| *it != liar.addressee() && !claim.path.contains(it));
            let last = claim.path.len() - 1;
            match (name, other) {
                ("stutter", _) => claim.path.push(claim.path[last]),
                ("impostor", Some(other)) if last > 0 => claim.path[last] = other,
                ("bystander", Some(other)) if last > 0 => claim.path.insert(last, other),
                _ => return,
            }
            if let Some(&signature) = claim.signatures.last() {
                claim.signatures.resize(claim.path.len(), signature);
            }
            claim.value = value.unwrap_or(claim.value);
            sign_again(claim, liar, plan.signs_update);
        });
    }
}

fn sign_again(claim: &mut Claim, liar: &Liar, signs_update: bool) {
    for place in 0..claim.signatures.len() {
        let signature = liar.sign_as(claim.path[place], &claim.signed_at(place, signs_update));
        claim.signatures[place] = signature.unwrap_or(claim.signatures[place]);
    }
}
