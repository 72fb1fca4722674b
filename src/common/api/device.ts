/** The cost model of a CPU, which `tune` measures and `quantize` takes as its `device`. */

import type { Choice } from './choices.js';

/** The result of `tune`: the cost model of this machine's CPU. */
export interface TuneResult {
  /** Where the cost model was written, if it was. */
  path: string | null;
  /** The CPU's name. */
  cpu: string;
  /** The version of ONNX Runtime. */
  runtime: string;
  /** Whether the timings varied too much to trust. */
  noisy: boolean;
  /** Whether integer kernels add pairs of products in a saturating int16, as on x64 without VNNI. */
  saturates: boolean;
  /** The activation types with which a Conv and its Q/DQ pairs fuse into an integer kernel, the fastest first. */
  storageTypes: Choice<'activationType'>[];
  /** The number that an int8 Conv's output channels must be a multiple of, for it to get the fast kernel. */
  convOutputMultiple: number;
  /** The channel block size of the FP32 Conv kernel (NCHWc). */
  floatBlock: number;
  /** Whether the FP32 Conv kernel fuses a following HardSwish. */
  fusesHardSwish: boolean;
  /**
   * For each kernel, the seven coefficients of a linear model of its time. In order, they are the nanoseconds per:
   * 1. call
   * 2. input position that it sets up (output pixels × kernel positions for a Conv)
   * 3. output value
   * 4. multiply-add
   * 5. weight that it reads, or input value that its im2col copies
   * 6. unit of extra work at the ends of image rows, such as a multiply-add that reaches into the padding
   * 7. multiply-add in a leftover block of output channels. A float Conv computes its NCHWc blocks four at a time.
   */
  rates: Record<string, readonly number[]>;
  warnings: string[];
}
