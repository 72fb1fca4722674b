import { type Fields, type ModelConfig, readConfigNumber } from './fields.js';

/** The heads of transformers' models, by the end of the class's name. */
const HEADS: [RegExp, NonNullable<ModelConfig['task']>][] = [
  [/(ForCausalLM|LMHeadModel|ForMaskedLM|ForConditionalGeneration|MarianMTModel)$/, 'tokens'],
  [/For(Token|AudioFrame)Classification$/, 'tags'],
  [/ForQuestionAnswering(Simple)?$/, 'spans'],
  [/ForCTC$/, 'words'],
  [/^(VitsModel|SpeechT5HifiGan)$/, 'speech'],
  [/ForObjectDetection$/, 'detections'],
  [/ForSemanticSegmentation$/, 'masks'],
  [/ForDepthEstimation$/, 'maps'],
  [/ForPoseEstimation$/, 'keypoints'],
  [/ForImageSuperResolution$/, 'images'],
  [/(Classification(WithTeacher)?|ForMultipleChoice)$/, 'classes'],
];

/** What the `config.json` of transformers says of a model's answers. */
export function readTaskFromArchitecture(file: Fields, classes: readonly string[] | undefined): ModelConfig {
  const name = String([file.architectures].flat()[0]);
  const task = HEADS.find(([pattern]) => pattern.test(name))?.[1];
  if (task === 'words') return { task, blank: readConfigNumber(file.pad_token_id) };
  if (task === 'speech') return { task, sampleRate: readConfigNumber(file.sampling_rate) };
  if (task !== 'classes') return { task };
  if (file.problem_type === 'multi_label_classification') return { task: 'labels' };
  // transformers takes one label for a regression, as a reranker's is.
  const count = classes?.length ?? readConfigNumber(file.num_labels);
  if (count === 1) return { task: 'ranking' };
  return file.problem_type === 'regression' ? {} : { task };
}
