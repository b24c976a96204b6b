//! The sizes of the structures that can extend a device's creation or an allocation.

use erupt::vk;

/// The features that erupt 0.22 has no name for: each structure's type, and its number of flags.
const LATER_FEATURES: &[(i32, usize)] = &[
    (1_000_420_000, 1), // DescriptorSetHostMappingFeaturesVALVE
    (1_000_320_000, 1), // GraphicsPipelineLibraryFeaturesEXT
    (1_000_393_000, 2), // Image2DViewOf3DFeaturesEXT
    (1_000_338_000, 1), // ImageCompressionControlFeaturesEXT
    (1_000_437_000, 1), // ImageCompressionControlSwapchainFeaturesEXT
    (1_000_372_001, 1), // PipelinePropertiesFeaturesEXT
    (1_000_382_000, 3), // PrimitivesGeneratedQueryFeaturesEXT
    (1_000_386_000, 2), // RayTracingMaintenance1FeaturesKHR
    (1_000_458_000, 1), // SubpassMergeFeedbackFeaturesEXT
];

pub fn size_of_link(kind: vk::StructureType) -> Option<usize> {
    macro_rules! sizes {
        ($($name:ident)*) => {
            match kind {
                $(vk::$name::STRUCTURE_TYPE => return Some(size_of::<vk::$name>()),)*
                _ => {}
            }
        };
    }
    sizes! {
        DedicatedAllocationMemoryAllocateInfoNV ExportMemoryAllocateInfo ExportMemoryAllocateInfoNV
        ExportMemoryWin32HandleInfoKHR ExportMemoryWin32HandleInfoNV
        ImportAndroidHardwareBufferInfoANDROID ImportMemoryBufferCollectionFUCHSIA
        ImportMemoryFdInfoKHR ImportMemoryHostPointerInfoEXT ImportMemoryWin32HandleInfoKHR
        ImportMemoryWin32HandleInfoNV ImportMemoryZirconHandleInfoFUCHSIA MemoryAllocateFlagsInfo
        MemoryDedicatedAllocateInfo MemoryOpaqueCaptureAddressAllocateInfo
        MemoryPriorityAllocateInfoEXT

        DeviceDeviceMemoryReportCreateInfoEXT DeviceDiagnosticsConfigCreateInfoNV
        DeviceGroupDeviceCreateInfo DeviceMemoryOverallocationCreateInfoAMD
        DevicePrivateDataCreateInfo PhysicalDevice16BitStorageFeatures
        PhysicalDevice4444FormatsFeaturesEXT PhysicalDevice8BitStorageFeatures
        PhysicalDeviceASTCDecodeFeaturesEXT PhysicalDeviceAccelerationStructureFeaturesKHR
        PhysicalDeviceBlendOperationAdvancedFeaturesEXT PhysicalDeviceBorderColorSwizzleFeaturesEXT
        PhysicalDeviceBufferDeviceAddressFeatures PhysicalDeviceBufferDeviceAddressFeaturesEXT
        PhysicalDeviceCoherentMemoryFeaturesAMD PhysicalDeviceColorWriteEnableFeaturesEXT
        PhysicalDeviceComputeShaderDerivativesFeaturesNV
        PhysicalDeviceConditionalRenderingFeaturesEXT PhysicalDeviceCooperativeMatrixFeaturesNV
        PhysicalDeviceCornerSampledImageFeaturesNV PhysicalDeviceCoverageReductionModeFeaturesNV
        PhysicalDeviceCustomBorderColorFeaturesEXT
        PhysicalDeviceDedicatedAllocationImageAliasingFeaturesNV
        PhysicalDeviceDepthClipControlFeaturesEXT PhysicalDeviceDepthClipEnableFeaturesEXT
        PhysicalDeviceDescriptorIndexingFeatures PhysicalDeviceDeviceGeneratedCommandsFeaturesNV
        PhysicalDeviceDeviceMemoryReportFeaturesEXT PhysicalDeviceDiagnosticsConfigFeaturesNV
        PhysicalDeviceDynamicRenderingFeatures PhysicalDeviceExclusiveScissorFeaturesNV
        PhysicalDeviceExtendedDynamicState2FeaturesEXT PhysicalDeviceExtendedDynamicStateFeaturesEXT
        PhysicalDeviceExternalMemoryRDMAFeaturesNV PhysicalDeviceFeatures2
        PhysicalDeviceFragmentDensityMap2FeaturesEXT PhysicalDeviceFragmentDensityMapFeaturesEXT
        PhysicalDeviceFragmentDensityMapOffsetFeaturesQCOM
        PhysicalDeviceFragmentShaderBarycentricFeaturesNV
        PhysicalDeviceFragmentShaderInterlockFeaturesEXT
        PhysicalDeviceFragmentShadingRateEnumsFeaturesNV
        PhysicalDeviceFragmentShadingRateFeaturesKHR PhysicalDeviceGlobalPriorityQueryFeaturesKHR
        PhysicalDeviceHostQueryResetFeatures PhysicalDeviceImageRobustnessFeatures
        PhysicalDeviceImageViewMinLodFeaturesEXT PhysicalDeviceImagelessFramebufferFeatures
        PhysicalDeviceIndexTypeUint8FeaturesEXT PhysicalDeviceInheritedViewportScissorFeaturesNV
        PhysicalDeviceInlineUniformBlockFeatures PhysicalDeviceInvocationMaskFeaturesHUAWEI
        PhysicalDeviceLineRasterizationFeaturesEXT PhysicalDeviceLinearColorAttachmentFeaturesNV
        PhysicalDeviceMaintenance4Features PhysicalDeviceMemoryPriorityFeaturesEXT
        PhysicalDeviceMeshShaderFeaturesNV PhysicalDeviceMultiDrawFeaturesEXT
        PhysicalDeviceMultiviewFeatures PhysicalDeviceMutableDescriptorTypeFeaturesVALVE
        PhysicalDevicePageableDeviceLocalMemoryFeaturesEXT PhysicalDevicePerformanceQueryFeaturesKHR
        PhysicalDevicePipelineCreationCacheControlFeatures
        PhysicalDevicePipelineExecutablePropertiesFeaturesKHR
        PhysicalDevicePortabilitySubsetFeaturesKHR PhysicalDevicePresentIdFeaturesKHR
        PhysicalDevicePresentWaitFeaturesKHR PhysicalDevicePrimitiveTopologyListRestartFeaturesEXT
        PhysicalDevicePrivateDataFeatures PhysicalDeviceProtectedMemoryFeatures
        PhysicalDeviceProvokingVertexFeaturesEXT PhysicalDeviceRGBA10X6FormatsFeaturesEXT
        PhysicalDeviceRasterizationOrderAttachmentAccessFeaturesARM
        PhysicalDeviceRayQueryFeaturesKHR PhysicalDeviceRayTracingMotionBlurFeaturesNV
        PhysicalDeviceRayTracingPipelineFeaturesKHR
        PhysicalDeviceRepresentativeFragmentTestFeaturesNV PhysicalDeviceRobustness2FeaturesEXT
        PhysicalDeviceSamplerYcbcrConversionFeatures PhysicalDeviceScalarBlockLayoutFeatures
        PhysicalDeviceSeparateDepthStencilLayoutsFeatures
        PhysicalDeviceShaderAtomicFloat2FeaturesEXT PhysicalDeviceShaderAtomicFloatFeaturesEXT
        PhysicalDeviceShaderAtomicInt64Features PhysicalDeviceShaderClockFeaturesKHR
        PhysicalDeviceShaderDemoteToHelperInvocationFeatures
        PhysicalDeviceShaderDrawParametersFeatures PhysicalDeviceShaderFloat16Int8Features
        PhysicalDeviceShaderImageAtomicInt64FeaturesEXT PhysicalDeviceShaderImageFootprintFeaturesNV
        PhysicalDeviceShaderIntegerDotProductFeatures
        PhysicalDeviceShaderIntegerFunctions2FeaturesINTEL PhysicalDeviceShaderSMBuiltinsFeaturesNV
        PhysicalDeviceShaderSubgroupExtendedTypesFeatures
        PhysicalDeviceShaderSubgroupUniformControlFlowFeaturesKHR
        PhysicalDeviceShaderTerminateInvocationFeatures PhysicalDeviceShadingRateImageFeaturesNV
        PhysicalDeviceSubgroupSizeControlFeatures PhysicalDeviceSubpassShadingFeaturesHUAWEI
        PhysicalDeviceSynchronization2Features PhysicalDeviceTexelBufferAlignmentFeaturesEXT
        PhysicalDeviceTextureCompressionASTCHDRFeatures PhysicalDeviceTimelineSemaphoreFeatures
        PhysicalDeviceTransformFeedbackFeaturesEXT PhysicalDeviceUniformBufferStandardLayoutFeatures
        PhysicalDeviceVariablePointersFeatures PhysicalDeviceVertexAttributeDivisorFeaturesEXT
        PhysicalDeviceVertexInputDynamicStateFeaturesEXT PhysicalDeviceVulkan11Features
        PhysicalDeviceVulkan12Features PhysicalDeviceVulkan13Features
        PhysicalDeviceVulkanMemoryModelFeatures
        PhysicalDeviceWorkgroupMemoryExplicitLayoutFeaturesKHR
        PhysicalDeviceYcbcr2Plane444FormatsFeaturesEXT PhysicalDeviceYcbcrImageArraysFeaturesEXT
        PhysicalDeviceZeroInitializeWorkgroupMemoryFeatures
    }
    let (_, flags) = LATER_FEATURES.iter().find(|one| one.0 == kind.0)?;
    Some(size_of::<vk::BaseOutStructure>() + flags * size_of::<vk::Bool32>())
}
