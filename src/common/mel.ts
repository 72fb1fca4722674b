/** A triangle over the bins of a spectrum, from bin `first` on. */
export interface MelBand {
  firstBin: number;
  weights: Float32Array;
}

/** Slaney's scale is linear up to 1 kHz, which is 15 mels, and has 27 more for each factor of 6.4. */
const KNEE = { hertz: 1000, mels: 15, step: Math.log(6.4) / 27 };

const SCALES = {
  slaney: {
    mels: (hertz: number): number =>
      hertz < KNEE.hertz ? (hertz * KNEE.mels) / KNEE.hertz : KNEE.mels + Math.log(hertz / KNEE.hertz) / KNEE.step,
    hertz: (mels: number): number =>
      mels < KNEE.mels ? (mels * KNEE.hertz) / KNEE.mels : KNEE.hertz * Math.exp(KNEE.step * (mels - KNEE.mels)),
  },
  htk: {
    mels: (hertz: number): number => 2595 * Math.log10(1 + hertz / 700),
    hertz: (mels: number): number => 700 * (10 ** (mels / 2595) - 1),
  },
};

/** For a window of this size. Slaney's bands have one area, and HTK's have one height. */
export function createMelFilterBank(
  scale: keyof typeof SCALES,
  { bands, size, rate, top }: { bands: number; size: number; rate: number; top: number },
): MelBand[] {
  const { mels, hertz } = SCALES[scale];
  const bins = Array.from({ length: Math.floor(size / 2) + 1 }, (_, bin) => (bin * rate) / size);
  return Array.from({ length: bands }, (_, band) => {
    const [low, middle, high] = [0, 1, 2].map((edge) => hertz((mels(top) * (band + edge)) / (bands + 1)));
    const height = scale === 'slaney' ? 2 / (high - low) : 1;
    const inside = bins.filter((pitch) => pitch > low && pitch < high);
    const weightAt = (pitch: number): number =>
      height * Math.min((pitch - low) / (middle - low), (high - pitch) / (high - middle));
    return { firstBin: Math.max(0, bins.indexOf(inside[0])), weights: Float32Array.from(inside, weightAt) };
  });
}

/** `spectrum` has a real and an imaginary part for each bin. */
export function computeBandPower({ firstBin: first, weights }: MelBand, spectrum: ArrayLike<number>): number {
  let power = 0;
  for (let i = 0, at = 2 * first; i < weights.length; i++, at += 2)
    power += weights[i] * (spectrum[at] ** 2 + spectrum[at + 1] ** 2);
  return power;
}

/** Periodic. */
export function hannWindow(size: number): Float32Array {
  return new Float32Array(size).map((_, i) => 0.5 - 0.5 * Math.cos((2 * Math.PI * i) / size));
}

/** A place before or after a wave of this length, mirrored into it. */
export function reflectIndex(at: number, length: number): number {
  const inside = at < length ? Math.abs(at) : 2 * (length - 1) - at;
  return Math.max(0, Math.min(length - 1, inside));
}
