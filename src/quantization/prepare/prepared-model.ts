/**
 * The result of the *simplify* step, from which allocation and every build start.
 *
 * A graph has one of two forms, which its leading scheme decides:
 * - The *Gemm form* suits int8 kernels. Every matrix product is a Gemm, and operators are lowered for the target.
 * - The *MatMul form* suits the matrix schemes and FP16. No weight is copied, and attention is fused.
 *
 * A layer can take any scheme in either form. A pinned layer is converted to the form that it needs.
 */

import type { Graph } from '../../ir/graph/graph.js';
import type { MatrixQuantizer } from '../schemes/matmul/matrix-quantizer.js';
import type { LayerNode, Scheme } from '../schemes/scheme.js';
import type { CalibrationInputs } from '../schemes/static/quantize-part.js';
import type { ModelPart } from './run-context.js';
import type { SampleSplit } from './samples.js';

/** One graph of the model, ready for allocation. */
export interface PreparedPart extends CalibrationInputs {
  part: ModelPart;
  /** The schemes that its layers may get without being pinned, with the leading one first. */
  schemes: readonly Scheme[];
  /** Those schemes, and the schemes of its pinned layers. */
  possibleSchemes: readonly Scheme[];
  /** The nodes that compute the user's layers. Those that are not nested belong to `simplified.graph`. */
  layers: readonly LayerNode[];
  /** Whether some layer may have `int8` storage, so that the graph goes through calibration and Q/DQ emission. */
  isCalibrated: boolean;
  /** The graph from before attention was fused, with its If nodes restored. Sensitivity analysis has no rules for fused operators. */
  unfusedGraph: Graph;
  /** The calibration and evaluation sets. A part may calibrate on more or fewer samples than the others. */
  samples: SampleSplit;
}

/** A model that is ready for allocation. */
export interface PreparedModel {
  parts: readonly PreparedPart[];
  /** The sample sets of the last part, which the summary reports. */
  samples: SampleSplit;
  /** Why an evaluation on these samples says nothing about real use. Absent where the samples are representative. */
  unreliableReason?: string;
  /** Returns the quantizer of a part's weight matrices. */
  getMatrixQuantizer(part: PreparedPart): MatrixQuantizer;
}

/** Whether a graph whose layers may get these schemes has the Gemm form. */
export const hasGemmForm = ([leading]: readonly Scheme[]): boolean => leading.weightStorage === 'int8';
