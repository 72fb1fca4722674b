import { sum } from '../../../common/math.js';
import type { RasterImage } from '../../../data/images/resize.js';
import { isSingleVector } from '../columns.js';
import { countAgreements, matchEachOutput, type OutputTensor, type Task } from '../task.js';
import {
  alignFrames,
  computeMelSpectrogram,
  computeSpectrogramGradient,
  FFT_SIZE,
  MEL_BANDS,
  meanAbsoluteDifference,
} from './spectrogram.js';

/** In dB. Two takes of one voice, with and without its noise, lie about this far apart. */
export const MAX_FRAME_DISTANCE_DB = 3;
const USUAL_RATE = 22050;
/** A fifth of a second. */
const LEAST_LENGTH = 4000;
/** Of a wave's neighbouring samples. Scores and features have none. */
const LEAST_CORRELATION = 0.5;

function soundsLikeWave({ values }: OutputTensor): boolean {
  let [total, energy, products] = [0, 0, 0];
  for (let i = 1; i < values.length; i++) {
    if (Math.abs(values[i]) > 1) return false;
    total += values[i];
    energy += values[i] ** 2;
    products += values[i] * values[i - 1];
  }
  const isCentred = total ** 2 / values.length < 0.1 * energy;
  return values.length >= LEAST_LENGTH && isCentred && products > LEAST_CORRELATION * energy;
}

/**
 * Each frame's loudness plus each band's usual level. Any voice has those right, so they count as no signal, and an
 * error is weighed against the detail that is left.
 */
function outlineOf(frames: readonly Float32Array[]): Float32Array {
  const loudness = frames.map((frame) => sum([...frame]) / MEL_BANDS);
  const timbre = Array.from(
    { length: MEL_BANDS },
    (_, band) => sum(frames.map((frame, at) => frame[band] - loudness[at])) / frames.length,
  );
  return new Float32Array(frames.length * MEL_BANDS).map(
    (_, at) => loudness[Math.floor(at / MEL_BANDS)] + timbre[at % MEL_BANDS],
  );
}

function detailOf(frames: readonly Float32Array[], outline: Float32Array): OutputTensor {
  const values = outline.map((level, at) => frames[Math.floor(at / MEL_BANDS)][at % MEL_BANDS] - level);
  return { dims: [frames.length, MEL_BANDS], values, integer: false };
}

function pictureOf(frames: readonly Float32Array[]): RasterImage {
  const peak = frames.reduce((most, frame) => Math.max(most, ...frame), -Infinity);
  const width = frames.length;
  const pixels = new Float32Array(MEL_BANDS * width).map(
    (_, at) => 255 + 4 * (frames[at % width][MEL_BANDS - 1 - Math.floor(at / width)] - peak),
  );
  return { width, height: MEL_BANDS, channels: 1, pixels };
}

/** Waves that sound alike differ sample by sample. So they are compared by their spectrograms, aligned in time. */
export const speechTask: Task<{ output: string; rate?: number }> = {
  findHeads: matchEachOutput('wave', ({ hasEvidence, facts, examples }, name, first) => {
    // A detector of speech may name its one score so.
    const fits =
      !first.integer && isSingleVector(first) && examples.some((example) => example[name].values.length >= FFT_SIZE);
    const isWave = fits && (hasEvidence || examples.every((example) => soundsLikeWave(example[name])));
    return isWave && { rate: facts.sampleRate };
  }),
  createEvaluator: ({ output, rate }) => ({
    evaluate(want, got) {
      const ours = computeMelSpectrogram(want[output].values);
      const { values } = got[output];
      const theirs = ours.length
        ? alignFrames(ours, computeMelSpectrogram(values.length ? values : new Float32Array(1)))
        : [];
      const distances = ours.map((frame, at) => meanAbsoluteDifference(frame, theirs[at]));
      const outline = outlineOf(ours);
      return {
        ...countAgreements(distances.map((distance) => distance <= MAX_FRAME_DISTANCE_DB)),
        distance: sum(distances),
        substitutes: [{ [output]: detailOf(ours, outline) }, { [output]: detailOf(theirs, outline) }],
      };
    },
    aggregate: (verdicts) => ({
      spectralDistance:
        sum(verdicts.map(({ distance = 0 }) => distance)) / (sum(verdicts.map(({ compared }) => compared)) || 1),
    }),
    visualize: ({ [output]: { values } }) =>
      values.length
        ? {
            audio: { wave: values, rate: rate ?? USUAL_RATE, isRateKnown: rate !== undefined },
            image: pictureOf(computeMelSpectrogram(values)),
          }
        : {},
    outputGradients({ [output]: { values } }, sign) {
      const frames = computeMelSpectrogram(values);
      const energy = detailOf(frames, outlineOf(frames)).values.reduce((total, level) => total + level ** 2, 0);
      return { [output]: computeSpectrogramGradient(values, sign).map((slope) => slope / Math.sqrt(energy || 1)) };
    },
  }),
};
