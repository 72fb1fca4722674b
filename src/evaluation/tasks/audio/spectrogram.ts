/**
 * Log-mel spectrograms for comparing generated speech: their computation, their gradient with respect to the waveform, and
 * their alignment in time by dynamic time warping (DTW).
 */

import FFT from 'fft.js';
import { sum } from '../../../common/math.js';
import { computeBandPower, createMelFilterBank, hannWindow, reflectIndex } from '../../../common/mel.js';
import { once } from '../../../common/once.js';

/** The number of mel bands in each frame. */
export const MEL_BANDS = 80;
/** The length of one frame, in audio samples. */
export const FFT_SIZE = 1024;
/** The distance between frames, in audio samples. */
const HOP_LENGTH = 256;
/** The rate for which the filter bank is built. The rate only positions the bands, so audio at other rates uses it too. */
const NOMINAL_SAMPLE_RATE_HZ = 22050;
/** The power that is added to every band, as a fraction of the loudest band's. Anything this quiet (-60 dB) is inaudible. */
const NOISE_FLOOR_FRACTION = 1e-6;
/** The peak power that is assumed for silence, which keeps the logarithms finite. */
const MIN_PEAK_POWER = 1e-20;
/** The factor that converts the natural logarithm of a power to decibels. */
const LN_TO_DECIBELS = 10 / Math.LN10;
/**
 * The most frames by which DTW may advance in the candidate (the quantized model's audio) for one frame of the
 * reference (FP32's).
 */
const MAX_WARP_STEP = 2;

const getAnalyzer = once(() => ({
  fft: new FFT(FFT_SIZE),
  window: hannWindow(FFT_SIZE),
  filters: createMelFilterBank('htk', {
    bandCount: MEL_BANDS,
    fftSize: FFT_SIZE,
    sampleRate: NOMINAL_SAMPLE_RATE_HZ,
    maxFrequencyHz: NOMINAL_SAMPLE_RATE_HZ / 2,
  }),
}));

/** Returns the index in the waveform of an offset within a frame. Frames are centered, and the ends are padded by reflection. */
const toWaveformIndex = (frame: number, offset: number, waveformLength: number): number =>
  reflectIndex(frame * HOP_LENGTH + offset - FFT_SIZE / 2, waveformLength);

/** Returns the FFT of one windowed frame, with the real and imaginary parts interleaved. */
function computeSpectrum(waveform: Float32Array, frame: number): Float64Array {
  const { fft, window } = getAnalyzer();
  const windowed = window.map((weight, offset) => weight * waveform[toWaveformIndex(frame, offset, waveform.length)]);
  const spectrum = new Float64Array(2 * FFT_SIZE);
  fft.realTransform(spectrum, windowed);
  return spectrum;
}

/** Returns the power in each mel band of each frame, with the noise floor added, and that floor. */
function computeMelPowers(waveform: Float32Array): { frames: Float32Array[]; noiseFloor: number } {
  const frameCount = waveform.length ? 1 + Math.floor(waveform.length / HOP_LENGTH) : 0;
  const frames = Array.from({ length: frameCount }, (_, frame) => {
    const spectrum = computeSpectrum(waveform, frame);
    return Float32Array.from(getAnalyzer().filters, (filter) => computeBandPower(filter, spectrum));
  });
  const peakPower = frames.reduce((peak, frame) => Math.max(peak, ...frame), MIN_PEAK_POWER);
  const noiseFloor = NOISE_FLOOR_FRACTION * peakPower;
  return { frames: frames.map((frame) => frame.map((power) => power + noiseFloor)), noiseFloor };
}

/** Returns the mel spectrogram in dB, as one array of bands for each frame. */
export function computeMelSpectrogram(waveform: Float32Array): Float32Array[] {
  return computeMelPowers(waveform).frames.map((frame) => frame.map((power) => LN_TO_DECIBELS * Math.log(power)));
}

/**
 * Returns the gradient, with respect to the waveform, of the sum of all spectrogram values, each with a random sign.
 * Backpropagating it estimates how much an error inside the model changes the spectrogram. The exact gradient is zero
 * in silence, where added noise is most audible. So the noise floor is treated as random noise that is present in the
 * spectrum.
 */
export function computeSpectrogramGradient(waveform: Float32Array, randomSign: () => number): Float32Array {
  const { fft, window, filters } = getAnalyzer();
  const { frames, noiseFloor } = computeMelPowers(waveform);
  // The amplitude, in each FFT bin, of noise whose power in the bin's band equals the floor.
  const noiseAmplitudes = new Float32Array(FFT_SIZE);
  for (const { firstBin, weights } of filters)
    noiseAmplitudes.fill(Math.sqrt(noiseFloor / 2 / sum([...weights])), firstBin, firstBin + weights.length);

  const gradient = new Float32Array(waveform.length);
  const frameGradient = new Float64Array(2 * FFT_SIZE);
  for (const [frame, bandPowers] of frames.entries()) {
    // Backward through the logarithm and the filter bank, to the power of each bin.
    const binPowerGradient = new Float64Array(FFT_SIZE);
    for (const [band, { firstBin, weights }] of filters.entries()) {
      const bandPowerGradient = (randomSign() * LN_TO_DECIBELS) / bandPowers[band];
      for (let i = 0; i < weights.length; i++) binPowerGradient[firstBin + i] += bandPowerGradient * weights[i];
    }
    // Backward through the squares. The factor FFT_SIZE cancels the normalization of the inverse FFT.
    const spectrumGradient = computeSpectrum(waveform, frame).map((component, i) => {
      const bin = i >> 1;
      return 2 * FFT_SIZE * (component + randomSign() * noiseAmplitudes[bin]) * binPowerGradient[bin];
    });
    // Backward through the FFT and the window. Only the real parts, at the even indices, are used.
    fft.inverseTransform(frameGradient, spectrumGradient);
    for (let offset = 0; offset < FFT_SIZE; offset++)
      gradient[toWaveformIndex(frame, offset, waveform.length)] += window[offset] * frameGradient[2 * offset];
  }
  return gradient;
}

export function meanAbsoluteDifference(a: Float32Array, b: Float32Array): number {
  let total = 0;
  for (let i = 0; i < a.length; i++) total += Math.abs(a[i] - b[i]);
  return total / a.length;
}

/**
 * Returns the candidate frame that DTW matches with each reference frame. The path runs from both first frames to both last
 * frames, and advances by 0, 1 or 2 candidate frames for each reference frame. A candidate that is at least twice as
 * long as the reference is subsampled evenly instead.
 */
export function alignFrames(reference: readonly Float32Array[], candidate: readonly Float32Array[]): Float32Array[] {
  // No warping path can reach the end of a candidate this long, so its frames are picked at even intervals instead.
  if (candidate.length >= MAX_WARP_STEP * reference.length)
    return reference.map((_, frame) => candidate[Math.floor((frame * candidate.length) / reference.length)]);

  const lastPosition = candidate.length - 1;
  // bestSteps[frame][position] is the last step of the cheapest path that matches this reference frame to that candidate position.
  const bestSteps = reference.map(() => new Uint8Array(candidate.length));
  let pathCosts = new Float64Array(candidate.length).fill(Infinity);
  pathCosts[0] = 0;
  for (let frame = 1; frame < reference.length; frame++) {
    const previousCosts = pathCosts;
    const framesLeft = reference.length - 1 - frame;
    pathCosts = previousCosts.map((_, position) => {
      let bestStep = 0;
      for (let step = 1; step <= Math.min(MAX_WARP_STEP, position); step++)
        if (previousCosts[position - step] < previousCosts[position - bestStep]) bestStep = step;
      bestSteps[frame][position] = bestStep;
      const cost = previousCosts[position - bestStep];
      const canReachEnd = lastPosition - position <= MAX_WARP_STEP * framesLeft;
      if (!(canReachEnd && cost < Infinity)) return Infinity;
      return cost + meanAbsoluteDifference(reference[frame], candidate[position]);
    });
  }

  const aligned: Float32Array[] = [];
  let position = lastPosition;
  for (let frame = reference.length - 1; frame >= 0; frame--) {
    aligned.push(candidate[position]);
    position -= bestSteps[frame][position];
  }
  return aligned.reverse();
}
