import FFT from 'fft.js';
import { sum } from '../../../common/math.js';
import { computeBandPower, createMelFilterBank, hannWindow, reflectIndex } from '../../../common/mel.js';
import { once } from '../../../common/once.js';

/** The usual analysis of speech at 22 kHz. The rate only shapes the bands, so it serves any. */
const ANALYSIS = { bands: 80, size: 1024, hop: 256, rate: 22050, top: 11025 };
/** Nothing is heard 60 dB below the peak. */
const FLOOR = 1e-6;
const DECIBELS_PER_NEPER = 10 / Math.LN10;

export const { bands: MEL_BANDS, size: FFT_SIZE } = ANALYSIS;

const tools = once(() => ({
  fft: new FFT(ANALYSIS.size),
  window: hannWindow(ANALYSIS.size),
  filters: createMelFilterBank('htk', ANALYSIS),
}));

const placeOf = (frame: number, i: number, length: number): number =>
  reflectIndex(frame * ANALYSIS.hop + i - ANALYSIS.size / 2, length);

/** With a real and an imaginary part for each bin. */
function spectrumOf(wave: Float32Array, frame: number): Float64Array {
  const { fft, window } = tools();
  const spectrum = new Float64Array(2 * ANALYSIS.size);
  fft.realTransform(
    spectrum,
    window.map((weight, i) => weight * wave[placeOf(frame, i, wave.length)]),
  );
  return spectrum;
}

/** The power in each band of each frame, above the floor. */
function powersOf(wave: Float32Array): { frames: Float32Array[]; floor: number } {
  const frames = Array.from({ length: wave.length && 1 + Math.floor(wave.length / ANALYSIS.hop) }, (_, frame) => {
    const spectrum = spectrumOf(wave, frame);
    return Float32Array.from(tools().filters, (filter) => computeBandPower(filter, spectrum));
  });
  const floor = FLOOR * frames.reduce((peak, frame) => Math.max(peak, ...frame), 1e-20);
  return { frames: frames.map((frame) => frame.map((power) => power + floor)), floor };
}

/** A mel spectrogram in dB, frame by frame. */
export function computeMelSpectrogram(wave: Float32Array): Float32Array[] {
  return powersOf(wave).frames.map((frame) => frame.map((power) => DECIBELS_PER_NEPER * Math.log(power)));
}

/**
 * The gradient, by the wave, of the sum of its spectrogram's levels, each with a random sign. Silence has no gradient,
 * and yet a hiss is heard there most. So the floor counts as a noise in the wave.
 */
export function computeSpectrogramGradient(wave: Float32Array, sign: () => number): Float32Array {
  const { fft, window, filters } = tools();
  const { size } = ANALYSIS;
  const gradient = new Float32Array(wave.length);
  const inTime = new Float64Array(2 * size);
  const { frames, floor } = powersOf(wave);
  const hiss = new Float32Array(size);
  for (const { firstBin: first, weights } of filters)
    hiss.fill(Math.sqrt(floor / 2 / sum([...weights])), first, first + weights.length);
  for (const [frame, powers] of frames.entries()) {
    const byPower = new Float64Array(size);
    for (const [band, { firstBin: first, weights }] of filters.entries()) {
      const slope = (sign() * DECIBELS_PER_NEPER) / powers[band];
      for (let i = 0; i < weights.length; i++) byPower[first + i] += slope * weights[i];
    }
    fft.inverseTransform(
      inTime,
      spectrumOf(wave, frame).map((part, at) => 2 * size * (part + sign() * hiss[at >> 1]) * byPower[at >> 1]),
    );
    for (let i = 0; i < size; i++) gradient[placeOf(frame, i, wave.length)] += window[i] * inTime[2 * i];
  }
  return gradient;
}

export function meanAbsoluteDifference(a: Float32Array, b: Float32Array): number {
  let total = 0;
  for (let i = 0; i < a.length; i++) total += Math.abs(a[i] - b[i]);
  return total / a.length;
}

/** For each frame of `want`, the other's frame: from first to last, and by steps of 0, 1 or 2 (dynamic time warping). */
export function alignFrames(want: readonly Float32Array[], got: readonly Float32Array[]): Float32Array[] {
  const last = got.length - 1;
  // No path reaches the end of one that is over twice as long.
  if (got.length >= 2 * want.length) return want.map((_, frame) => got[Math.floor((frame * got.length) / want.length)]);
  const steps = want.map(() => new Uint8Array(got.length));
  let costs = new Float64Array(got.length).fill(Infinity).fill(0, 0, 1);
  for (let frame = 1; frame < want.length; frame++) {
    const before = costs;
    costs = before.map((_, at) => {
      for (let step = 1; step <= Math.min(2, at); step++)
        if (before[at - step] < before[at - steps[frame][at]]) steps[frame][at] = step;
      const cost = before[at - steps[frame][at]];
      const reachesEnd = last - at <= 2 * (want.length - 1 - frame);
      return reachesEnd && cost < Infinity ? cost + meanAbsoluteDifference(want[frame], got[at]) : Infinity;
    });
  }
  const aligned: Float32Array[] = [];
  for (let frame = want.length - 1, at = last; frame >= 0; at -= steps[frame--][at]) aligned.push(got[at]);
  return aligned.reverse();
}
