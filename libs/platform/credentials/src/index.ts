export { entraAuth, type EntraAuth } from '#libs/core/config';
export { awsRegion, type AwsKeys } from './aws.js';
export * from './registry.js';
export { Renewing, replace, type Expiring } from './renewing.js';
export type { Service } from './service.js';
export * from './sign-in.js';
export * from './token-credential.js';
