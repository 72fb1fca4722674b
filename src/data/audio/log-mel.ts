/**
 * Audio features that match the feature extractors of Hugging Face transformers: wav2vec 2.0's normalized waveform, and
 * Whisper's log-mel spectrogram (Radford et al., "Robust Speech Recognition via Large-Scale Weak Supervision", 2022).
 *
 * The spectrogram takes a short-time Fourier transform, sums its power into mel bands, and takes the logarithm.
 */

import { withLinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import { meanAndVariance } from '../../common/math.js';
import { computeBandPower, createMelFilterBank, hannWindow, reflectIndex } from '../../common/mel.js';

/** The parameters of a log-mel spectrogram. */
export interface LogMelConfig {
  /** The number of mel bands. */
  bandCount: number;
  /** The number of audio samples in one frame (`n_fft`). */
  fftSize: number;
  /** The number of audio samples from the start of one frame to the next. */
  hopLength: number;
  /**
   * The number of audio samples that one whole spectrogram covers (30 s for Whisper). This is not the length of the
   * Hann window, which is `fftSize`.
   */
  windowSamples: number;
}

/** How a waveform becomes a model's input. */
export interface AudioFeatureConfig {
  /** The sample rate, in Hz. */
  sampleRate: number;
  /** Whether each clip is normalized to zero mean and unit variance. */
  normalizes: boolean;
  /** The spectrogram to compute. If absent, the model takes the waveform itself. */
  logMel?: LogMelConfig;
}

/** Constants of Whisper's feature extractor. */
const WHISPER = {
  maxFrequencyHz: 8000,
  /** The floor on a band's power before the logarithm. */
  minPower: 1e-10,
  /** Band powers are raised to at least the spectrogram's largest power divided by 10 to this exponent (80 dB). */
  dynamicRangeDecades: 8,
};

/** The value that transformers adds to the variance, so that silence does not divide by zero. */
const VARIANCE_EPSILON = 1e-7;

/** Normalizes a waveform to zero mean and unit variance. */
export function normalizeWaveform(waveform: Float32Array): Float32Array {
  const { mean, variance } = meanAndVariance(waveform);
  return waveform.map((x) => (x - mean) / Math.sqrt(variance + VARIANCE_EPSILON));
}

/**
 * Creates the matrix of a Hann-windowed discrete Fourier transform, with a row for each audio sample, and a cosine and
 * a sine column for each frequency bin. A matrix product replaces an FFT, as the size is not a power of two.
 */
function createFourierBasis(fftSize: number, columnCount: number): Float32Array {
  const window = hannWindow(fftSize);
  return new Float32Array(fftSize * columnCount).map((_, index) => {
    const sample = Math.floor(index / columnCount);
    const column = index % columnCount;
    const bin = column >> 1;
    const angle = (2 * Math.PI * sample * bin) / fftSize;
    return window[sample] * (column % 2 ? Math.sin(angle) : Math.cos(angle));
  });
}

/** Computes the spectrogram as [band][frame]. A waveform shorter than `windowSamples` is padded with silence. */
export async function computeLogMel(
  waveform: Float32Array,
  sampleRate: number,
  { bandCount, fftSize, hopLength, windowSamples }: LogMelConfig,
): Promise<Float32Array> {
  // Cut centred frames, mirrored at both ends of the padded clip. Only the *audible* frames, which may overlap the
  // waveform and not just its padding, need a transform.
  const frameCount = Math.floor(windowSamples / hopLength);
  const audibleFrameCount = Math.min(frameCount, Math.ceil((waveform.length + fftSize) / hopLength));
  const frames = new Float32Array(audibleFrameCount * fftSize);
  for (let frame = 0; frame < audibleFrameCount; frame++) {
    const frameStart = frame * hopLength - (fftSize >> 1);
    for (let i = 0; i < fftSize; i++)
      frames[frame * fftSize + i] = waveform[reflectIndex(frameStart + i, windowSamples)] ?? 0;
  }

  const binCount = (fftSize >> 1) + 1;
  const columnCount = 2 * binCount;
  const basis = { rows: fftSize, columns: columnCount, values: createFourierBasis(fftSize, columnCount) };
  const spectra = await withLinearAlgebra((algebra) =>
    algebra.multiply({ rows: audibleFrameCount, columns: fftSize, values: frames }, basis),
  );

  const filters = createMelFilterBank('slaney', {
    bandCount,
    fftSize,
    sampleRate,
    maxFrequencyHz: WHISPER.maxFrequencyHz,
  });
  const logPowers = new Float32Array(bandCount * frameCount).fill(Math.log10(WHISPER.minPower));
  for (const [band, filter] of filters.entries()) {
    for (let frame = 0; frame < audibleFrameCount; frame++) {
      const power = computeBandPower(filter, spectra.subarray(frame * columnCount));
      logPowers[band * frameCount + frame] = Math.log10(Math.max(power, WHISPER.minPower));
    }
  }

  // Whisper limits the dynamic range, and then maps the values to about [-1, 1] with (x + 4) / 4.
  const floor = logPowers.reduce((peak, logPower) => Math.max(peak, logPower)) - WHISPER.dynamicRangeDecades;
  return logPowers.map((logPower) => (Math.max(logPower, floor) + 4) / 4);
}
