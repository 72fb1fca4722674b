/**
 * Samples tokens at a transformer's Gemms during the sensitivity analysis, each with the gradient of the Gemm's output.
 *
 * Per-channel sensitivities cannot tell which tokens matter. But a few tokens, such as the first, often have both the
 * largest activations and the largest gradients, and a layer's error under run-time scales depends on just those.
 */

import type { NamedTensors } from '../../../backends/runtime/session.js';
import { sampleByImportance } from '../../../common/math.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { asFloats } from '../../../ir/graph/tensor.js';
import { isGemmOverTokens } from '../../../ir/operators.js';
import type { Observer } from '../../observers/run-observers.js';
import { computeAbsMax } from '../../rounding/scales.js';
import { computeSquaredNorm } from '../../transforms/dynamic/row-statistics.js';
import { SENSITIVITY_ANALYSIS } from '../defaults.js';

/** One token of one sample at a Gemm. */
export interface TokenGradient {
  /** The token's row of the Gemm's input. */
  input: Float32Array;
  /** Its row of the gradient at the Gemm's output. */
  gradient: Float32Array;
  /** The number of tokens that it stands for. A sum over all tokens is estimated by a sum over the sample with these factors. */
  count: number;
}

/** The fractional part of the golden ratio. Its multiples spread evenly over 0..1, so each sample has another offset. */
const OFFSET_STEP = 0.618034;

/** Samples the tokens of each Gemm, in proportion to how much each is likely to add to the error. */
export class TokenGradientObserver implements Observer {
  readonly #gemms = new Map<string, { inputName: string; gradientName: string; tokens: TokenGradient[] }>();
  #sampleIndex = 0;

  /** Adds the outputs that it reads to `graph`, for each of `tensors` that is the output of a Gemm over tokens. */
  constructor(
    graph: Graph,
    tensors: readonly Value[],
    gradients: ReadonlyMap<Value, Value>,
    private readonly sampleCount: number,
  ) {
    const expose = (value: Value): string => graph.addOutput(graph.op('Identity', [value]));
    for (const tensor of tensors) {
      const { name, producer } = tensor;
      const gradient = gradients.get(tensor);
      if (gradient && producer && isGemmOverTokens(producer))
        this.#gemms.set(name, { inputName: expose(producer.input), gradientName: expose(gradient), tokens: [] });
    }
  }

  observe(outputs: NamedTensors): void {
    const drawCount = Math.ceil(SENSITIVITY_ANALYSIS.sampledTokens / this.sampleCount);
    const offset = (++this.#sampleIndex * OFFSET_STEP) % 1;
    for (const { inputName, gradientName, tokens } of this.#gemms.values()) {
      const [tokenCount] = outputs[inputName].dims;
      const [inputs, gradients] = [inputName, gradientName].map((name) => {
        const values = asFloats(outputs[name]);
        const rowLength = values.length / tokenCount;
        return Array.from({ length: tokenCount }, (_, token) =>
          values.subarray(token * rowLength, (token + 1) * rowLength),
        );
      });
      const importances = inputs.map(
        (row, token) => computeSquaredNorm(gradients[token]) * computeAbsMax(row, 0, row.length),
      );
      for (const { index, count } of sampleByImportance(importances, drawCount, offset))
        tokens.push({ input: inputs[index].slice(), gradient: gradients[index].slice(), count });
    }
  }

  /** Returns the sampled tokens of the Gemm that has this output, or undefined if the tensor is not such an output. */
  getTokens(outputName: string): TokenGradient[] | undefined {
    return this.#gemms.get(outputName)?.tokens;
  }
}
