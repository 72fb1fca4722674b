/** The family of single-graph text-to-speech models, such as Piper's, which turn phonemes into a waveform. */

import { findDurationRoundings } from '../../ir/shapes/durations.js';
import { TEXT_TO_SPEECH_SAMPLE_COUNTS } from './defaults.js';
import type { ModelFamily } from './family.js';
import { SINGLE_GRAPH } from './single-graph.js';

/** A single graph with a duration predictor, which is recognized by its rounding of durations to whole frames. */
export const TEXT_TO_SPEECH: ModelFamily = {
  ...SINGLE_GRAPH,
  name: 'text-to-speech',
  recognize: ({ parts, main }) =>
    parts.length === 1 && findDurationRoundings(main.graph).length ? 'it predicts durations' : undefined,
  getSampleCounts: () => ({ calibration: TEXT_TO_SPEECH_SAMPLE_COUNTS.calibration }),
};
