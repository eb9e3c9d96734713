//! Real-time systems built on the commit protocols: Hill's database, level crossing and drum, and
//! Smith's two machines. Neither gives dimensions or speeds, so those are ours.

mod crossing;
mod database;
mod drum;
mod layout;
mod machine;
mod protocol;

use misrule::Catalogue;

use self::layout::Layout;
use self::machine::Machine;

pub fn register(catalogue: &mut Catalogue) {
    catalogue
        .add(
            "rt-db",
            "A replicated value, updated each period and read at each deadline",
            database::Database::default(),
        )
        .add(
            "level-crossing",
            "A gate and its lights, which must change together",
            crossing::Crossing::default(),
        )
        .add(
            "drum-slider",
            "A moving slider, and a drum that must be at rest when it enters",
            drum::DrumSlider::default(),
        )
        .add(
            "can-packer",
            "Six axes that pass cans along, kept apart by responsive commit",
            Machine::new(Layout::CanPacker),
        )
        .add(
            "two-drum-slider",
            "A slider that enters two drums at once, by responsive commit",
            Machine::new(Layout::TwoDrums),
        );
}
