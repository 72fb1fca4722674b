/**
 * The family of single-graph text-to-speech models, such as Piper's, which turn phonemes into a waveform.
 *
 * A *family* is a kind of model, with the rules for recognizing it and for feeding it samples. A model's `parts` are
 * its ONNX graphs, and `main` is here the only one.
 */

import { findDurationRoundings } from '../../ir/shapes/durations.js';
import { TEXT_TO_SPEECH_SAMPLE_COUNTS } from './defaults.js';
import type { ModelFamily } from './family.js';
import { SINGLE_GRAPH } from './single-graph.js';

/** A single graph with a duration predictor, which is recognized by its rounding of durations to whole frames. */
export const TEXT_TO_SPEECH: ModelFamily = {
  ...SINGLE_GRAPH,
  name: 'text-to-speech',
  // Returns the evidence for this family, in words for the user, or undefined if the model is of another.
  recognize: ({ parts, main }) =>
    parts.length === 1 && findDurationRoundings(main.graph).length ? 'it predicts durations' : undefined,
  getSampleCounts: () => ({ calibration: TEXT_TO_SPEECH_SAMPLE_COUNTS.calibration }),
};
