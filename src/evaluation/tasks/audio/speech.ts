/**
 * The `speech` task: a model that generates a waveform. Waveforms that sound the same can differ at every sample, so
 * the reference (FP32) and the candidate (the quantized model) are compared by their time-aligned mel spectrograms.
 *
 * A *head* is an output that holds one task's predictions, and its *layout* says how to read them. An *example* is the
 * outputs for one input.
 */

import { sum } from '../../../common/math.js';
import type { RasterImage } from '../../../data/images/resize.js';
import { isSingleVector } from '../columns.js';
import { countAgreements, type ExampleResult, matchEachOutput, type OutputTensor, type Task } from '../task.js';
import {
  alignFrames,
  computeMelSpectrogram,
  computeSpectrogramGradient,
  FFT_SIZE,
  MEL_BANDS,
  meanAbsoluteDifference,
} from './spectrogram.js';

/**
 * Two spectrogram frames agree if their mean absolute difference over the mel bands is at most this. Empirical: it is
 * about the difference between one model's speech with and without its random noise.
 */
export const MAX_FRAME_DISTANCE_DB = 3;
const DEFAULT_SAMPLE_RATE_HZ = 22050;
/** The fewest audio samples in an output that is guessed to be a waveform: about a fifth of a second. */
const MIN_WAVEFORM_SAMPLES = 4000;
/**
 * The lowest correlation between adjacent samples of a waveform. Adjacent class scores or features are uncorrelated,
 * which tells them apart from audio.
 */
const MIN_AUTOCORRELATION = 0.5;
/** The largest fraction of a waveform's energy that may lie in its mean (DC offset). */
const MAX_DC_ENERGY_FRACTION = 0.1;
/** The brightness scale of a drawn spectrogram, which makes its 256 gray levels span 64 dB. */
const GRAY_LEVELS_PER_DB = 4;

/** Returns whether the values are long enough, within ±1, centered on zero and smooth, as audio is. */
function looksLikeWaveform({ values }: OutputTensor): boolean {
  let total = 0;
  let energy = 0;
  let adjacentProducts = 0;
  for (let i = 1; i < values.length; i++) {
    if (Math.abs(values[i]) > 1) return false;
    total += values[i];
    energy += values[i] ** 2;
    adjacentProducts += values[i] * values[i - 1];
  }
  const isCentered = total ** 2 / values.length < MAX_DC_ENERGY_FRACTION * energy;
  return values.length >= MIN_WAVEFORM_SAMPLES && isCentered && adjacentProducts > MIN_AUTOCORRELATION * energy;
}

/**
 * Returns the trend of a spectrogram, flattened as [frames, bands]: each frame's mean level plus each band's mean offset.
 * Even a badly damaged model reproduces the trend, so it does not count as signal in the SQNR.
 */
function computeTrend(frames: readonly Float32Array[]): Float32Array {
  const frameMeans = frames.map((frame) => sum([...frame]) / MEL_BANDS);
  const bandOffsets = Array.from(
    { length: MEL_BANDS },
    (_, band) => sum(frames.map((frame, index) => frame[band] - frameMeans[index])) / frames.length,
  );
  return new Float32Array(frames.length * MEL_BANDS).map(
    (_, i) => frameMeans[Math.floor(i / MEL_BANDS)] + bandOffsets[i % MEL_BANDS],
  );
}

function subtractTrend(frames: readonly Float32Array[], trend: Float32Array): OutputTensor {
  const values = trend.map((level, i) => frames[Math.floor(i / MEL_BANDS)][i % MEL_BANDS] - level);
  return { dims: [frames.length, MEL_BANDS], values, isInteger: false };
}

/** Draws a spectrogram in gray, with time to the right, the lowest band at the bottom, and the peak in white. */
function drawSpectrogram(frames: readonly Float32Array[]): RasterImage {
  const peakDb = frames.reduce((peak, frame) => Math.max(peak, ...frame), -Infinity);
  const width = frames.length;
  const pixels = new Float32Array(MEL_BANDS * width).map((_, pixel) => {
    const band = MEL_BANDS - 1 - Math.floor(pixel / width);
    return 255 + GRAY_LEVELS_PER_DB * (frames[pixel % width][band] - peakDb);
  });
  return { width, height: MEL_BANDS, channels: 1, pixels };
}

/** Counts the reference's spectrogram frames that the candidate reproduces. `output` is the name of the waveform output. */
function compareWaveforms(output: string, reference: Float32Array, candidate: Float32Array): ExampleResult {
  const referenceFrames = computeMelSpectrogram(reference);
  const candidateOrSilence = candidate.length ? candidate : new Float32Array(1);
  const candidateFrames = referenceFrames.length
    ? alignFrames(referenceFrames, computeMelSpectrogram(candidateOrSilence))
    : [];
  const distances = referenceFrames.map((frame, index) => meanAbsoluteDifference(frame, candidateFrames[index]));
  const trend = computeTrend(referenceFrames);
  return {
    ...countAgreements(distances.map((distance) => distance <= MAX_FRAME_DISTANCE_DB)),
    // In dB, summed over the frames. `aggregate` turns it into a mean.
    distance: sum(distances),
    // The output's SQNR is measured on the detrended spectrograms, in place of the waveforms.
    sqnrTensors: [
      { [output]: subtractTrend(referenceFrames, trend) },
      { [output]: subtractTrend(candidateFrames, trend) },
    ],
  };
}

/**
 * Agreement is the percentage of spectrogram frames within `MAX_FRAME_DISTANCE_DB`. The layout's `rate` is the sample
 * rate in Hz. `isTaskKnown` means that a flag, a config, a name or an operator indicates the task.
 */
export const speechTask: Task<{ output: string; rate?: number }> = {
  findHeads: matchEachOutput('wave', ({ isTaskKnown, metadata, examples }, name, tensor) => {
    // The length is checked even if the task is known, because a voice activity detector may also name its single score
    // "speech".
    const fillsOneFrame = examples.some((example) => example[name].values.length >= FFT_SIZE);
    if (tensor.isInteger || !isSingleVector(tensor) || !fillsOneFrame) return undefined;
    const isWaveform = isTaskKnown || examples.every((example) => looksLikeWaveform(example[name]));
    return isWaveform ? { rate: metadata.sampleRate } : undefined;
  }),
  createEvaluator: ({ output, rate }) => ({
    evaluate: (reference, candidate) => compareWaveforms(output, reference[output].values, candidate[output].values),
    aggregate(results) {
      const frameCount = sum(results.map(({ comparedCount }) => comparedCount));
      return { spectralDistance: sum(results.map(({ distance = 0 }) => distance)) / (frameCount || 1) };
    },
    visualize(example) {
      const waveform = example[output].values;
      if (!waveform.length) return {};
      return {
        audio: { wave: waveform, rate: rate ?? DEFAULT_SAMPLE_RATE_HZ, isRateKnown: rate !== undefined },
        image: drawSpectrogram(computeMelSpectrogram(waveform)),
      };
    },
    // These random gradients let sensitivity analysis measure a layer's error in the spectrogram, and not in the
    // waveform.
    outputGradients(example, randomSign) {
      const waveform = example[output].values;
      const frames = computeMelSpectrogram(waveform);
      const detrended = subtractTrend(frames, computeTrend(frames)).values;
      // Dividing by the signal's norm makes the loss a relative error.
      const signalNorm = Math.sqrt(detrended.reduce((total, level) => total + level ** 2, 0) || 1);
      return { [output]: computeSpectrogramGradient(waveform, randomSign).map((gradient) => gradient / signalNorm) };
    },
  }),
};
