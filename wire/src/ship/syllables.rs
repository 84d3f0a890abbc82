//! The syllables that spell one byte of a ship's name.

/// 256 syllables of three letters each, in the order of the bytes that they spell.
pub(super) struct Syllables(&'static str);

impl Syllables {
    pub(super) fn spell(&self, byte: u8) -> &'static str {
        &self.0[usize::from(byte) * 3..][..3]
    }

    pub(super) fn read(&self, syllable: &[u8; 3]) -> Option<u8> {
        let (table, _) = self.0.as_bytes().as_chunks::<3>();
        table.iter().position(|entry| entry == syllable).map(|index| index as u8)
    }
}

pub(super) const PREFIXES: Syllables = Syllables(
    "dozmarbinwansamlitsighidfidlissogdirwacsabwissib\
     rigsoldopmodfoglidhopdardorlorhodfolrintogsilmir\
     holpaslacrovlivdalsatlibtabhanticpidtorbolfosdot\
     losdilforpilramtirwintadbicdifrocwidbisdasmidlop\
     rilnardapmolsanlocnovsitnidtipsicropwitnatpanmin\
     ritpodmottamtolsavposnapnopsomfinfonbanmorworsip\
     ronnorbotwicsocwatdolmagpicdavbidbaltimtasmallig\
     sivtagpadsaldivdactansidfabtarmonranniswolmispal\
     lasdismaprabtobrollatlonnodnavfignomnibpagsopral\
     bilhaddocridmocpacravripfaltodtiltinhapmicfanpat\
     taclabmogsimsonpinlomrictapfirhasbosbatpochactid\
     havsaplindibhosdabbitbarracparloddosbortochilmac\
     tomdigfilfasmithobharmighinradmashalraglagfadtop\
     mophabnilnosmilfopfamdatnoldinhatnacrisfotribhoc\
     nimlarfitwalrapsarnalmoslandondanladdovrivbacpol\
     laptalpitnambonrostonfodponsovnocsorlavmatmipfip",
);

pub(super) const SUFFIXES: Syllables = Syllables(
    "zodnecbudwessevpersutletfulpensytdurwepserwylsun\
     rypsyxdyrnuphebpeglupdepdysputlughecryttyvsydnex\
     lunmeplutseppesdelsulpedtemledtulmetwenbynhexfeb\
     pyldulhetmevruttylwydtepbesdexsefwycburderneppur\
     rysrebdennutsubpetrulsynregtydsupsemwynrecmegnet\
     secmulnymtevwebsummutnyxrextebfushepbenmuswyxsym\
     selrucdecwexsyrwetdylmynmesdetbetbeltuxtugmyrpel\
     syptermebsetdutdegtexsurfeltudnuxruxrenwytnubmed\
     lytdusnebrumtynseglyxpunresredfunrevrefmectedrus\
     bexlebduxrynnumpyxrygryxfeptyrtustyclegnemfermer\
     tenlusnussyltecmexpubrymtucfyllepdebbermughuttun\
     bylsudpemdevlurdefbusbeprunmelpexdytbyttyplevmyl\
     wedducfurfexnulluclennerlexrupnedlecrydlydfenwel\
     nydhusrelrudneshesfetdesretdunlernyrsebhulryllud\
     remlysfynwerrycsugnysnyllyndyndemluxfedsedbecmun\
     lyrtesmudnytbyrsenwegfyrmurtelreptegpecnelnevfes",
);
