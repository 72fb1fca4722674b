/** The table of the schemes that each `--precision` allows on each target. docs/reference/schemes.md shows it. */

import type { Target } from '../../backends/targets/targets.js';
import type { Choice } from '../../common/api/choices.js';
import { FP16 } from './fp16.js';
import { FP32 } from './fp32.js';
import type { Scheme } from './scheme.js';
import { W4_GROUP } from './w4-group.js';
import { W8 } from './w8.js';
import { W8_GROUP } from './w8-group.js';
import { W8A8_DYNAMIC } from './w8a8-dynamic.js';
import { W8A8_STATIC } from './w8a8-static.js';
import { W8A16_STATIC } from './w8a16-static.js';

/** The allowed schemes for the two kinds of graph, each in order of preference. */
interface SchemeRow {
  /** For a graph that is called once for each sample, such as a CNN or an encoder. */
  singlePass: readonly Scheme[];
  /** For a graph that generates text. Its activation ranges vary too much between tokens for static quantization. */
  generative: readonly Scheme[];
}

const FLOAT = [FP16, FP32];
const FOR_DECODERS = [W8A8_DYNAMIC, W8_GROUP, ...FLOAT];

const SCHEMES_BY_PRECISION: Record<Choice<'precision'>, SchemeRow> = {
  auto: { singlePass: [W8A8_STATIC, W8A16_STATIC, W8A8_DYNAMIC, W8, ...FLOAT], generative: FOR_DECODERS },
  int8: { singlePass: [W8A8_STATIC, W8A16_STATIC, W8, ...FLOAT], generative: FOR_DECODERS },
  weights: { singlePass: [W8, ...FLOAT], generative: [W8, ...FLOAT] },
  int4: { singlePass: [W4_GROUP, ...FOR_DECODERS], generative: [W4_GROUP, ...FOR_DECODERS] },
  fp16: { singlePass: FLOAT, generative: FLOAT },
};

/**
 * Lists the schemes that a graph's layers may get without being pinned. The first is the *leading* scheme, which most
 * layers get. The others are for the layers that cannot take it, or for which it is too slow or too inaccurate.
 */
export function listAllowedSchemes(target: Target, precision: Choice<'precision'>, kind: keyof SchemeRow): Scheme[] {
  const [preferred] = SCHEMES_BY_PRECISION[precision][kind];
  const schemes = SCHEMES_BY_PRECISION[precision][kind].filter((scheme) => scheme.runsOn(target));
  // A target that has none of a decoder's schemes still gets int8 weights.
  const isLeftInFloat = schemes[0] === FP16 && preferred !== FP16;
  return isLeftInFloat ? [W8, ...schemes] : schemes;
}
