/** The building blocks of a mel spectrogram: the filter bank, the window, and reflection padding. */

/** One triangular filter over the bins of a spectrum. */
export interface MelBand {
  /** The bin that `weights[0]` applies to. */
  firstBin: number;
  weights: Float32Array;
}

/** Slaney's scale is linear up to 1 kHz, which is 15 mels. Above that, it adds 27 mels for each factor of 6.4. */
const SLANEY_BREAK_HZ = 1000;
const SLANEY_BREAK_MELS = 15;
const SLANEY_LOG_STEP = Math.log(6.4) / 27;

/** The two common mel scales: Slaney's, which is librosa's default, and HTK's. */
const MEL_SCALES = {
  slaney: {
    toMels: (hertz: number): number =>
      hertz < SLANEY_BREAK_HZ
        ? (hertz * SLANEY_BREAK_MELS) / SLANEY_BREAK_HZ
        : SLANEY_BREAK_MELS + Math.log(hertz / SLANEY_BREAK_HZ) / SLANEY_LOG_STEP,
    toHertz: (mels: number): number =>
      mels < SLANEY_BREAK_MELS
        ? (mels * SLANEY_BREAK_HZ) / SLANEY_BREAK_MELS
        : SLANEY_BREAK_HZ * Math.exp(SLANEY_LOG_STEP * (mels - SLANEY_BREAK_MELS)),
  },
  htk: {
    toMels: (hertz: number): number => 2595 * Math.log10(1 + hertz / 700),
    toHertz: (mels: number): number => 700 * (10 ** (mels / 2595) - 1),
  },
};

interface FilterBankOptions {
  /** The number of filters. */
  bandCount: number;
  /** The FFT size, in samples. */
  fftSize: number;
  /** The sample rate, in Hz. */
  sampleRate: number;
  /** The upper edge of the last filter, in Hz. The first starts at 0. */
  maxFrequencyHz: number;
}

/** Creates filters that are evenly spaced in mels. Slaney's are normalized to equal area, and HTK's have a peak of 1. */
export function createMelFilterBank(scale: keyof typeof MEL_SCALES, options: FilterBankOptions): MelBand[] {
  const { bandCount, fftSize, sampleRate, maxFrequencyHz } = options;
  const { toMels, toHertz } = MEL_SCALES[scale];
  const binFrequencies = Array.from({ length: Math.floor(fftSize / 2) + 1 }, (_, bin) => (bin * sampleRate) / fftSize);
  return Array.from({ length: bandCount }, (_, band) => {
    const [low, centre, high] = [0, 1, 2].map((edge) =>
      toHertz((toMels(maxFrequencyHz) * (band + edge)) / (bandCount + 1)),
    );
    const peak = scale === 'slaney' ? 2 / (high - low) : 1;
    const coveredFrequencies = binFrequencies.filter((frequency) => frequency > low && frequency < high);
    const computeWeight = (frequency: number): number =>
      peak * Math.min((frequency - low) / (centre - low), (high - frequency) / (high - centre));
    return {
      firstBin: Math.max(0, binFrequencies.indexOf(coveredFrequencies[0])),
      weights: Float32Array.from(coveredFrequencies, computeWeight),
    };
  });
}

/** Returns the power that a filter passes. `spectrum` interleaves the real and the imaginary part of each bin. */
export function computeBandPower({ firstBin, weights }: MelBand, spectrum: ArrayLike<number>): number {
  let power = 0;
  for (let i = 0; i < weights.length; i++) {
    const offset = 2 * (firstBin + i);
    power += weights[i] * (spectrum[offset] ** 2 + spectrum[offset + 1] ** 2);
  }
  return power;
}

/** Returns the periodic Hann window, as `torch.hann_window` does by default. */
export function hannWindow(length: number): Float32Array {
  return new Float32Array(length).map((_, i) => 0.5 - 0.5 * Math.cos((2 * Math.PI * i) / length));
}

/** Maps an index outside a signal of this length back into it, as reflection padding does. An index beyond one reflection is clamped. */
export function reflectIndex(index: number, length: number): number {
  const reflected = index < length ? Math.abs(index) : 2 * (length - 1) - index;
  return Math.max(0, Math.min(length - 1, reflected));
}
