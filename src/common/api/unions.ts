/** The public names of the unions of strings that options take. choices.ts describes each value. */

import type { Choice } from './choices.js';

/** The runtimes that a model can be written for. */
export type Target = Choice<'target'>;
/** The ways in which layers are quantized. */
export type Precision = Choice<'precision'>;
/** The tasks, each of which has its agreement metric. */
export type Task = Choice<'task'>;
/** How much analysis a run does. */
export type Effort = Choice<'effort'>;
/** The ways of choosing activation ranges. */
export type CalibrationMethod = Choice<'method'>;
/** The rules for where Q/DQ pairs go. */
export type Placement = Choice<'placement'>;
/** The types in which activations are stored. */
export type ActivationType = Choice<'activationType'>;
/** The ways of quantizing activations that have negative values. */
export type ActivationSymmetry = Choice<'activations'>;
/** The execution providers that can run a model here. */
export type Provider = Choice<'provider'>;
/** The variants that transformers.js loads. */
export type Dtype = Choice<'dtype'>;
/** The types of a written model's image input. */
export type InputType = Choice<'inputType'>;
/** The ways of fitting an image to the model's size. */
export type ResizeMode = Choice<'resize'>;
/** The filters that resize images. */
export type ResamplingFilter = Choice<'filter'>;
/** The standard image preprocessing of model families. */
export type Preset = Choice<'preset'>;
